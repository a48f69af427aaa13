"""MQTT: the connection, the topics and the payloads. Start with `payloads.py`, and then `codec.py`."""
