"""The parties' messages over MQTT."""
