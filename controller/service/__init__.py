"""The thin shell round the decision core: MQTT, timers, the solver process and the database."""
