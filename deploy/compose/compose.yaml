# The demo town in real time: broker, database, simulated plant and daemon. See docs/how-to/deployment.md.
name: pumphouse

x-pumphouse: &pumphouse
  build:
    context: ../..
    dockerfile: deploy/Dockerfile
  restart: unless-stopped
  init: true
  read_only: true
  tmpfs: [/tmp, "/var/lib/pumphouse:mode=1777"]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  volumes:
    - ./site.toml:/site/site.toml:ro
    - ./plant.toml:/site/plant.toml:ro
    - ../../controller/simulation/demo/hilltown.inp:/site/hilltown.inp:ro

services:
  mosquitto:
    image: eclipse-mosquitto:2.0
    restart: unless-stopped
    entrypoint: [sh, /start-broker.sh]
    environment:
      PUMPHOUSE_MQTT_PASSWORD: ${PUMPHOUSE_MQTT_PASSWORD:?set it in .env}
      GATEWAY_MQTT_PASSWORD: ${GATEWAY_MQTT_PASSWORD:?set it in .env}
      OPERATOR_MQTT_PASSWORD: ${OPERATOR_MQTT_PASSWORD:?set it in .env}
    volumes:
      - ./start-broker.sh:/start-broker.sh:ro
      - ../mosquitto:/rules:ro
    ports: ["127.0.0.1:1883:1883"]

  postgres:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_USER: pumphouse
      POSTGRES_PASSWORD: ${PUMPHOUSE_DB_PASSWORD:?set it in .env}
    volumes: ["database:/var/lib/postgresql/data"]
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1, --username=pumphouse]
      interval: 5s
      retries: 20

  pumphouse:
    <<: *pumphouse
    command: [run, /site/site.toml, --json-logs]
    stop_grace_period: 30s
    environment:
      PUMPHOUSE_MQTT_PASSWORD: ${PUMPHOUSE_MQTT_PASSWORD:?set it in .env}
      PUMPHOUSE_DB_PASSWORD: ${PUMPHOUSE_DB_PASSWORD:?set it in .env}
      PUMPHOUSE_OPERATOR_TOKEN: ${PUMPHOUSE_OPERATOR_TOKEN:?set it in .env}
    ports: ["127.0.0.1:8080:8080"]
    depends_on:
      mosquitto: {condition: service_started}
      postgres: {condition: service_healthy}

  plant:
    <<: *pumphouse
    command: [plant, /site/plant.toml]
    environment:
      GATEWAY_MQTT_PASSWORD: ${GATEWAY_MQTT_PASSWORD:?set it in .env}
    healthcheck: {disable: true}
    depends_on: [mosquitto]

volumes:
  database:
