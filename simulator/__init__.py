"""The plant: its physics and faults, the check on each step, its protocol emulators, and the test rig.

The rig's public names are in `simulator.testing`, which needs pytest.
"""

__all__: list[str] = []
