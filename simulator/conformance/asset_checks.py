"""What each named asset must do: follow a small command, and return to its default when the lease ends."""

import math
from datetime import UTC, datetime

from adapters.devices.scope import Scope
from gridmodel.assets.base import Asset
from gridmodel.settings.ocpp import OcppDevice
from simulator.conformance.bench import Bench, Failed, NotSent, Skipped
from simulator.conformance.checks import MIN_WATCH_SECONDS, TOLERANCE, Check, likely_cause

USUAL_FRACTION, USUAL_MAX_KW = 0.1, 5.0  # of a rating
TAKES_LESS = "takes_kw"  # the channel of a kind whose command is only a cap


def needs_consent(asset: Asset) -> bool:
    """It gives power or sheds load, or a test would break off its run."""
    return not asset.balancing and (asset.rated_kw[0] < 0 or not getattr(asset, "interruptible", True))


class AssetChecks:
    """Meanwhile the batteries idle, and all other assets are released."""

    def __init__(self, bench: Bench, asset: Asset, power_kw: float, has_consent: bool) -> None:
        self._bench, self._asset, self._power_kw, self._has_consent = bench, asset, power_kw, has_consent
        self._default_kw = self._slowest_seconds = self._tolerance_kw = 0.0
        self._reached: dict[float, float] = {}  # the measured power, by the command
        self._charger = asset.device if isinstance(asset.device, OcppDevice) else None

    def checks(self) -> dict[str, Check]:
        checks = [self.follows, self.lease_ends, *([self.timer_ends] if self._charger else [])]
        return {f"{self._asset.name}.{check.__name__}": check for check in checks}

    async def follows(self) -> str:
        bench, asset = self._bench, self._asset
        if needs_consent(asset) and not self._has_consent:
            raise Skipped(f"this would start and stop it; to consent, add --switch {asset.name}")
        await bench.fleet.release()
        await bench.fresh_readings(2)
        if self._charger and not await bench.comes_true(lambda: asset.is_available(bench.reading)):
            raise Failed(bench.fleet.unreachable(self._device) or "the charger gives no status or no power")
        if not asset.is_available(bench.reading):
            raise Skipped("it does not report, so it is never commanded")
        self._default_kw, probes_kw = self._kw, self._probes_kw()
        if self._charger:  # it may get its default only with the first setpoint
            self._default_kw = self._charger.default_kw
        if not probes_kw:
            raise Skipped("it can take no power in its present state, such as unplugged or full")
        self._tolerance_kw = TOLERANCE * min(map(abs, probes_kw))
        reached = {}
        try:
            for kw in (0.0, *probes_kw):
                await self._step_to(kw, 2 * bench.wait_seconds)
                reached[kw] = self._kw
        except NotSent as refusal:
            raise Skipped(str(refusal)) from None
        finally:
            await bench.fleet.release()
        self._reached = reached
        if all(abs(reached[kw]) <= self._tolerance_kw for kw in probes_kw):
            raise Skipped(f"it takes none of the {probes_kw[0]:g} kW that it is offered, as a full car would")
        return "; ".join(f"{reached[kw]:z.3g} kW under a command of {kw:z.3g}" for kw in reached)

    async def _leased_off_its_default(self) -> tuple[float, datetime]:
        """A short lease's power, and its end."""
        if not self._reached:
            raise Skipped(f"{self._asset.name}.follows did not pass")
        kw = max(self._reached, key=lambda kw: abs(self._reached[kw] - self._default_kw))
        if abs(self._reached[kw] - self._default_kw) <= self._tolerance_kw:
            raise Skipped("no command makes it differ from its default")
        return kw, await self._step_to(kw, 2 * max(2 * self._slowest_seconds, MIN_WATCH_SECONDS) + 1)

    async def timer_ends(self) -> str:
        """The charger is cut off, since the release at a lease's end would hide a profile that stays."""
        bench, (_, ends) = self._bench, await self._leased_off_its_default()
        held_kw = self._kw
        try:
            await bench.fleet.play_dead(self._device, (ends - datetime.now(UTC)).total_seconds())
            if not await bench.comes_true(lambda: self._asset.is_available(bench.reading)):
                raise Failed(f"it did not dial again within {bench.wait_seconds:g} s; raise --wait-seconds")
            if not await bench.comes_true(lambda: abs(self._kw - held_kw) > self._tolerance_kw):
                raise Failed(
                    f"its kw is still {self._kw:g} {bench.wait_seconds:g} s after its profile's end; "
                    "the expiry does nothing, so a crash would leave the last limit in force"
                )
        finally:
            await bench.fleet.release([bench.name])
        return f"its profile expired with no controller, and it draws {self._kw:z.3g} kW"

    async def lease_ends(self) -> str:
        bench, (kw, ends) = self._bench, await self._leased_off_its_default()
        held_kw = self._kw

        def has_let_go() -> bool:
            return abs(self._kw - held_kw) > self._tolerance_kw

        if await bench.comes_true(has_let_go, (ends - datetime.now(UTC)).total_seconds() - 1):
            raise Failed("it let go before valid_until; check its clock")
        if not await bench.comes_true(has_let_go, bench.wait_seconds + 1):
            if kw and needs_consent(self._asset):
                await bench.command(bench.setpoint(0.0, bench.wait_seconds, asset=(self._asset, 0.0)))
                raise Skipped("it ran on, as it may to end a run, and was told to stop; see that it does")
            raise Failed(
                f"its kw is still {self._kw:g} {bench.wait_seconds:g} s after valid_until; "
                "it must return to its own default when a lease ends"
            )
        return f"let go {max((datetime.now(UTC) - ends).total_seconds(), 0):.1f} s after valid_until"

    @property
    def _device(self) -> str:
        return Scope(self._bench.microgrid, self._asset).name

    @property
    def _kw(self) -> float:
        if (kw := self._asset.values(self._bench.reading).get("kw")) is None:
            raise Failed("it has stopped reporting its kw")
        return kw

    def _probes_kw(self) -> list[float]:
        """The smallest command each way that it can run at. One that is on or off gets its full power."""
        asset, probes_kw = self._asset, []
        for rated_kw, reach_kw in zip(asset.rated_kw[::-1], self._bench.range_kw(asset)[::-1], strict=True):
            small_kw = min(
                USUAL_FRACTION * abs(rated_kw), USUAL_MAX_KW if math.isfinite(rated_kw) else self._power_kw
            )
            kw = math.copysign(max(small_kw, asset.min_running_kw), rated_kw)
            kw = max(kw, *self._bench.permitted_kw(asset, kw), key=abs)
            if kw and abs(kw) <= abs(reach_kw) + 1e-9:
                probes_kw.append(kw)
        return probes_kw

    async def _step_to(self, kw: float, lease_seconds: float) -> datetime:
        """Bring it to a power, or under one that is only a cap. Gives the end of the lease."""
        bench, asset, began = self._bench, self._asset, datetime.now(UTC)
        setpoint = bench.setpoint(0.0, lease_seconds, asset=(asset, kw))
        await bench.command(setpoint)

        def is_there() -> bool:
            return abs(self._kw - self._reached.get(kw, kw)) <= self._tolerance_kw

        def is_over() -> bool:
            return bool(kw) and abs(self._kw) > 4 * abs(kw)

        await bench.comes_true(lambda: is_there() or is_over() or bench.objection(asset))
        if objection := bench.objection(asset):
            raise Failed(objection)
        lowest_kw, highest_kw = bench.permitted_kw(asset, kw)
        if any(channel.name == TAKES_LESS for channel in asset.channels):
            lowest_kw = 0.0
        if is_there():
            self._slowest_seconds = max(self._slowest_seconds, (datetime.now(UTC) - began).total_seconds())
        elif not lowest_kw - self._tolerance_kw <= self._kw <= highest_kw + self._tolerance_kw:
            cause = likely_cause(self._kw / kw if kw else 0.0).replace(
                "battery_kw > 0 charges", "kw > 0 draws"
            )
            raise Failed(f"asked for {kw:+g} kW, and its kw reads {self._kw:g}; {cause}")
        return setpoint.setpoint.valid_until
