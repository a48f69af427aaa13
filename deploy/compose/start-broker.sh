#!/bin/sh
# Starts Mosquitto on the access rules, with a password file made from the environment.
set -eu
umask 077
config=/mosquitto/config
cp /rules/mosquitto.conf /rules/acl "$config"
rm -f "$config/passwords"
printf '%s\n' "pumphouse:$PUMPHOUSE_MQTT_PASSWORD" "gateway:$GATEWAY_MQTT_PASSWORD" \
    "operator:$OPERATOR_MQTT_PASSWORD" > "$config/passwords"
mosquitto_passwd -U "$config/passwords"
[ "$(id -u)" != 0 ] || chown mosquitto:mosquitto "$config/passwords" "$config/acl"
exec mosquitto -c "$config/mosquitto.conf"
