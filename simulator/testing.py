"""The rig as pytest fixtures. In your conftest.py: `pytest_plugins = ["simulator.testing"]`."""

from collections.abc import Iterator

import pytest

from simulator.conformance.report import DeviceReport
from simulator.live.rig import Rig

__all__ = ["DeviceReport", "Rig", "coopgrid_broker", "coopgrid_rig"]


@pytest.fixture
def coopgrid_broker() -> str | None:
    """None, for a private broker on loopback. Override it with the URL of one that your hardware is on."""
    return None


@pytest.fixture
def coopgrid_rig(coopgrid_broker: str | None) -> Iterator[Rig]:
    """A `Rig` that is stopped, and has released its devices, when the test ends."""
    with Rig(coopgrid_broker) as rig:
        yield rig
