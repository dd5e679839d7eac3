"""`[mqtt]`: how to reach the broker, and what to announce on it."""

from gridmodel.settings.base import Table


class MqttSettings(Table):
    broker: str = "mqtt://127.0.0.1:1883"
