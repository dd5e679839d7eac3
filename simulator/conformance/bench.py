"""The device under test: checked setpoints go in, and its readings are watched."""

import asyncio
import contextlib
import secrets
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np

from adapters.devices.scope import Scope
from adapters.fleet import Fleet
from adapters.mqtt import Connection, Message
from adapters.protocol import ONLINE, Topics
from gridmodel.assets.base import Asset
from gridmodel.assets.battery import with_pool
from gridmodel.checked import Checked
from gridmodel.errors import InputError, quoted
from gridmodel.messages import Ack, Telemetry
from gridmodel.mpc import Forecast, Snapshot, State, asset_inputs
from gridmodel.site import Site
from simulator.check import PlantModel
from simulator.gate import Command, Gate
from simulator.inputs import Surroundings

POLL_SECONDS = 0.02


class Failed(Exception):
    """The device did not pass a check."""


class NotSent(Failed):
    """The gate did not pass a command."""


class Skipped(Exception):
    """A check cannot be made on this device."""


class Bench:
    """One microgrid, reached through its own adapter."""

    def __init__(
        self, site: Site, name: str, connection: Connection, fleet: Fleet, wait_seconds: float
    ) -> None:
        self.site, self.name, self.connection, self.fleet = site, name, connection, fleet
        self.wait_seconds = wait_seconds
        self.microgrid = site.microgrids[site.index[name]]
        battery = self.microgrid.battery
        self.battery_device = Scope(self.microgrid, battery if battery and battery.device else None)
        solar = self.microgrid.renewable
        self.solar_device = Scope(self.microgrid, solar if solar and solar.device else None)
        self._unwired = replace(site, feeder=None)
        self._model = PlantModel(self._unwired)
        self._gate = Gate(self._unwired, self._model)
        self._controllers: set[str] = set()
        for pattern in (Topics(site.name).status, Topics(f"{site.name}/{name}").status):  # central, or agent
            connection.subscribe(pattern, self._hear_status)

    def _hear_status(self, message: Message) -> None:
        (self._controllers.add if message.payload == ONLINE else self._controllers.discard)(message.topic)

    def refuse_beside_a_controller(self) -> None:
        if self._controllers:
            raise InputError(
                f"{self.connection.endpoint}: a controller of {quoted(self.site.name)} is online, and two "
                "senders must never command one device; stop it first"
            )

    @property
    def reading(self) -> Telemetry:
        """The latest reading, as it was told. Several batteries are added up."""
        if (told := self.fleet.latest(self.name)) is None:
            raise Failed("the device has stopped reporting")
        return with_pool(told, self.microgrid.batteries) if len(self.microgrid.batteries) > 1 else told

    def scheduled_kw(self, reading: Telemetry, but: Asset | None = None) -> float:
        others = (a for a in self.microgrid.named_assets if not a.balancing and a is not but)
        return sum(asset.values(reading).get("kw", 0.0) for asset in others)

    def objection(self, asset: Asset) -> str:
        """What an asset's own device has said against its last setpoint."""
        problems = self.fleet.validation(self.name).problems
        return "; ".join(
            str(p) for p in problems if p.kind in ("refused", "unanswered") and p.field == asset.name
        )

    def range_kw(self, asset: Asset) -> list[float]:
        """The lowest and highest power that it can hold just now."""
        if asset.balancing:  # the gate minds its state of charge
            return list(asset.rated_kw)
        _, state, forecast = self._present(2 * self.wait_seconds, asset)
        range_kw = self._model.assets[asset.kind].range_kw(
            state.assets[asset.kind].values, Surroundings.of(forecast)
        )
        return [float(kw) for kw in range_kw[:, self._row(asset)]]

    def permitted_kw(self, asset: Asset, kw: float) -> list[float]:
        """The lowest and highest power that it may draw under this command."""
        each_kw = np.full(len(self.site.assets[asset.kind].owner), kw)
        return [
            float(end) for end in self._model.assets[asset.kind].permitted_kw(each_kw)[:, self._row(asset)]
        ]

    def _row(self, asset: Asset) -> int:
        n = self.site.index[self.name]
        return next(k for k, owner, a in self.site.assets[asset.kind] if (owner, a.name) == (n, asset.name))

    def _present(self, seconds: float, asset: Asset | None) -> tuple[Snapshot, State, Forecast]:
        """This microgrid alone. Of its scheduled assets, all but `asset` count as load."""
        now, validated = datetime.now(UTC), self.fleet.validation(self.name)
        if (reading := validated.reading) is None:
            raise Failed("; ".join(map(str, validated.problems)))
        others_kw, renewable_kw = self.scheduled_kw(reading, but=asset), reading.renewable_kw or 0.0
        load_kw = (reading.load_kw or 0.0) + others_kw
        if reading.grid_kw is not None:
            own_kw = self.scheduled_kw(reading) - others_kw
            load_kw = reading.grid_kw + renewable_kw - (reading.battery_kw or 0.0) - own_kw
        site, own = self._unwired, np.arange(len(self._unwired.index))[:, None] == self.site.index[self.name]
        forecast = Forecast(
            slots=(slots := site.time_grid.window(now, 1)),
            hours=np.array([seconds / 3600]),
            import_price=np.zeros(1),
            export_price=np.zeros(1),
            load_kw=own * load_kw,
            renewable_kw=own * renewable_kw,
            shapes=np.zeros((0, 1)),
            estimated=np.zeros(1, dtype=bool),
            inputs=asset_inputs(site, slots),
        )
        kept = {each.name for each in (*self.microgrid.batteries, asset) if each}
        assets = {name: values for name, values in reading.assets.items() if name in kept}
        seen = Snapshot(now, {self.name: replace(reading, assets=assets)})
        return seen, State.measured(site, seen), forecast

    def setpoint(
        self,
        battery_kw: float,
        seconds: float,
        limit_kw: float | None = None,
        issued_at: datetime | None = None,
        asset: tuple[Asset, float] | None = None,
        kvar: float | None = None,
    ) -> Checked:
        """A checked lease that releases all other assets. Links idle, so the feeder is left out."""
        self.refuse_beside_a_controller()
        seen, state, forecast = self._present(seconds, asset[0] if asset else None)
        site, now = self._unwired, seen.time
        own = np.arange(len(site.index)) == site.index[self.name]
        by_kind = {"battery": site.shared_among_batteries(own * battery_kw)}
        if asset:
            kind = asset[0].kind
            by_kind[kind] = asset[1] * (np.arange(len(site.assets[kind].owner)) == self._row(asset[0]))
        limits_kw = np.where(own, np.inf if limit_kw is None else limit_kw, np.inf)
        command = Command(by_kind.pop("battery"), limits_kw, np.zeros(len(site.links)), scheduled_kw=by_kind)
        if kvar is not None:
            command = replace(command, kvar=np.where(own, kvar, np.nan))
        clearance = self._gate.check(seen, state, forecast, command)
        if reasons := clearance.verdict.reasons:
            advice = "" if by_kind or kvar is not None else "; try again with a battery about half full"
            raise NotSent(f"not sent, because {reasons[0]}{advice}")
        leases = clearance.setpoints(
            f"test-{secrets.token_hex(6)}", issued_at or now, timedelta(seconds=seconds)
        )
        if self.name not in leases:
            raise Failed("not sent, because the battery reports no state of charge")
        return leases[self.name]

    async def send(self, setpoint: Checked, seconds: float | None = None) -> Ack | None:
        return (await self.fleet.dispatch({self.name: setpoint}, seconds or self.wait_seconds))[self.name]

    async def command(self, setpoint: Checked) -> None:
        """Send a setpoint that the device must accept."""
        ack = await self.send(setpoint)
        if ack is None:
            raise Failed(f"no ack with the setpoint's id came within {self.wait_seconds:g} s")
        if not ack.accepted:
            raise Failed(f"the device refused a valid setpoint: {quoted(ack.reason)}")

    async def comes_true(self, condition: Callable[[], object], seconds: float | None = None) -> bool:
        """Whether `condition` is met in time. A controller that comes online ends the test."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(self.wait_seconds if seconds is None else seconds):
                while not condition():
                    self.refuse_beside_a_controller()
                    await asyncio.sleep(POLL_SECONDS)
        return bool(condition())

    async def fresh_readings(self, count: int, unless: Callable[[], object] = lambda: False) -> None:
        """Wait for `count` more readings."""
        for _ in range(count):
            seen = self.reading.time
            if not await self.comes_true(lambda: unless() or self.reading.time > seen):  # noqa: B023
                raise Failed(f"no newer reading came within {self.wait_seconds:g} s")
