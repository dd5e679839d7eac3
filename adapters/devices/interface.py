"""What an adapter is, and what it is given. An entry point in the group `coopgrid.adapters` names a
callable that takes a `DevicePort` and returns a `Device`.
"""

from collections.abc import Awaitable, Callable, Mapping
from datetime import datetime
from typing import Any, Protocol, runtime_checkable

from adapters.inbound import Message
from gridmodel.messages import Ack, Setpoint, Telemetry


class DevicePort(Protocol):
    """An adapter's way to its broker, the time and its settings."""

    @property
    def microgrid(self) -> str: ...

    @property
    def asset(self) -> str | None:
        """The asset whose own device this is; None for the microgrid's."""
        ...

    @property
    def options(self) -> Mapping[str, Any]:
        """The site file's `[microgrid.device.options]`."""
        ...

    def now(self) -> datetime: ...

    def subscribe(self, pattern: str, handler: Callable[[Message], object]) -> None:
        """Call `handler` for each matching message. It raises `ValueError` for one that it cannot read."""
        ...

    def on_connect(self, greet: Callable[[], object]) -> None:
        """Call `greet` after each connect, once the subscriptions are in force."""
        ...

    def publish(self, topic: str, payload: bytes | str) -> Awaitable[bool]:
        """Send at QoS 1, never retained. Await the result, if wanted, to learn whether the broker took it."""
        ...


class Device(Protocol):
    """One device's adapter. While being made it only subscribes, and raises `ValueError` for bad options.

    No method may block. The controller validates the readings, and calls `release` when a lease ends.
    """

    @property
    def after_crash(self) -> str | None:
        """What stays in force if the controller dies; None if nothing outlasts the lease."""
        ...

    def reading(self) -> Telemetry | None:
        """The latest values, dated by when they were measured; None before the first."""
        ...

    async def apply(self, setpoint: Setpoint) -> Ack | None:
        """Put a setpoint in force, and say whether it is. None: it could not be sent."""
        ...

    async def release(self) -> bool:
        """Return the device to its own default. False: it could not be sent, so it will be tried again."""
        ...

    async def tend(self) -> None:
        """Called about twice a second, for keepalives and rewrites."""
        ...


@runtime_checkable
class Timed(Protocol):
    """A built-in adapter whose device ends a command by a timer of its own, which `device-test` tries."""

    def timer_seconds(self, lease_seconds: float, asset: str) -> float | None:
        """For how long a command for this kind of asset lasts if the controller dies. None: for ever."""
        ...
