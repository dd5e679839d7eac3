"""The daemon at one moment, as the page, the API and the metrics show it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal, TypeAlias

from adapters.feeds.status import FeedStatus
from controller.control.decision import Decision, OperatorCommands
from controller.control.envelopes.document import Issue
from controller.control.protection import Protection
from gridmodel.messages import Ack, Setpoint, Telemetry

Role: TypeAlias = Literal["active", "standby", "shadow"]


@dataclass(frozen=True)
class DeviceStatus:
    """One microgrid, as last heard."""

    reading: Telemetry | None  # None unless fresh and valid
    age_seconds: float | None  # of its last telemetry, stale too; None if there never was any
    problems: tuple[str, ...]
    setpoint: Setpoint | None  # the lease in force; in a shadow, the one that it would have sent
    ack: Ack | None  # the answer to the last lease whose wait is over
    protections: Mapping[Protection, str] = field(default_factory=dict)  # each with its cause and way out


@dataclass(frozen=True, kw_only=True)
class Status:
    """The daemon at one moment."""

    time: datetime
    role: Role
    commands: OperatorCommands
    decision: Decision | None  # the one in force, as last checked
    devices: Mapping[str, DeviceStatus]
    alive: bool = True  # the control loop makes progress
    problems: tuple[str, ...] = ()  # why it is not ready; empty when it is
    connected: bool = True
    storage_error: str | None = None  # None while state is being recorded
    storage_failures: int = 0
    dropped_messages: int = 0  # over a limit of size or rate, or unreadable
    feeds: Mapping[str, FeedStatus] = field(default_factory=dict)
    cost: float = 0.0  # over the slots finished since the daemon started
    idle_cost: float = 0.0
    envelopes: Issue | None = None  # the operating envelopes in force

    @property
    def warnings(self) -> tuple[str, ...]:
        """The protective states of all microgrids. The others may be running as usual."""
        return tuple(text for device in self.devices.values() for text in device.protections.values())
