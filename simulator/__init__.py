"""The plant: its physics and faults, the check on each step, its MQTT face and the test rig."""

__all__: list[str] = []
