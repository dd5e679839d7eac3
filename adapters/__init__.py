"""The outside world: MQTT, devices, and price and weather feeds. Public is what a device plug-in needs."""

from adapters.devices.interface import Device, DevicePort
from adapters.inbound import Message

__all__ = ["Device", "DevicePort", "Message"]
