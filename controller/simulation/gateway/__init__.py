"""The simulated plant's MQTT gateway. Start with `gateway.py`."""
