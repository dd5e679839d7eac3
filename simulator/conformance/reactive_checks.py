"""What a microgrid with `max_kvar` must do: follow a small reactive power each way, and let go of it."""

import contextlib
import time
from collections.abc import AsyncIterator
from datetime import UTC, datetime
from statistics import fmean

from adapters.devices.scope import Scope
from simulator.conformance.bench import Bench, Failed, NotSent, Skipped
from simulator.conformance.checks import MIN_WATCH_SECONDS, TOLERANCE, Check
from simulator.conformance.timers import outlast, timer_seconds

LARGEST_FRACTION = 0.5  # of max_kvar
SIGN_ROUNDS = 4  # noise alone sorts that many pairs of voltages one way in 70 times
CLEAR_PU = 2e-4
CONVENTION = "reactive_kvar > 0 absorbs, and so lowers the voltage"


class ReactiveChecks:
    """Meanwhile the batteries idle."""

    def __init__(self, bench: Bench, power_kw: float) -> None:
        self._bench, self._step_kvar = bench, min(power_kw, LARGEST_FRACTION * bench.microgrid.max_kvar)
        inverter = bench.microgrid.reactive_inverter
        self._device = Scope(bench.microgrid, inverter if inverter and inverter.device else None)
        self._probe_kvar: float | None = None  # the step that is further from its own mode
        self._slowest_seconds = 0.0

    def checks(self) -> dict[str, Check]:
        checks: list[Check] = [self.follows, self.sign, self.lease_ends]
        checks += [] if self._device.settings.uses_broker else [self.timer_ends]
        return {f"kvar.{check.__name__}": check for check in checks} if self._step_kvar else {}

    async def follows(self) -> str:
        bench, step_kvar = self._bench, self._step_kvar
        await bench.fleet.release()
        await bench.fresh_readings(2)
        if (own_kvar := bench.reading.reactive_kvar) is None:
            raise Failed(
                "it reports no reactive_kvar, so none would be counted on; report it, or drop max_kvar"
            )
        async with self._then_released():
            for kvar in (step_kvar, -step_kvar, 0.0):
                await self._step_to(kvar, 2 * bench.wait_seconds)
        self._probe_kvar = -step_kvar if own_kvar > 0 else step_kvar
        return f"reached +{step_kvar:g} and -{step_kvar:g} kvar within {self._slowest_seconds:.1f} s"

    async def sign(self) -> str:
        """A device that is wrong both ways echoes its setpoint, so only the voltage can tell."""
        self._followed()
        bench, absorbing_pu, injecting_pu = self._bench, list[float](), list[float]()
        async with self._then_released():
            for sign, voltages_pu in [(1, absorbing_pu), (-1, injecting_pu)] * SIGN_ROUNDS:
                self._voltage_pu()
                await self._step_to(sign * self._step_kvar, 2 * bench.wait_seconds)
                await bench.fresh_readings(1)
                voltages_pu.append(self._voltage_pu())
        percent = 100 * abs(fmean(absorbing_pu) - fmean(injecting_pu))
        if min(absorbing_pu) > max(injecting_pu) + CLEAR_PU:
            raise Failed(
                f"absorbing raises the voltage by {percent:.2g}%; the sign is flipped ({CONVENTION})"
            )
        if min(injecting_pu) > max(absorbing_pu) + CLEAR_PU:
            return f"the voltage is {percent:.2g}% lower when it absorbs than when it injects"
        raise Skipped("the voltage did not move clearly, so only its own reading vouches; raise --power-kw")

    async def lease_ends(self) -> str:
        bench = self._bench
        async with self._then_released():
            ends = await self._leased_off_its_own_mode()
            if await bench.comes_true(self._has_let_go, (ends - datetime.now(UTC)).total_seconds() - 1):
                raise Failed("it let go before valid_until; check its clock")
            if not await bench.comes_true(self._has_let_go, bench.wait_seconds + 1):
                raise Failed(
                    f"reactive_kvar is still {bench.reading.reactive_kvar} {bench.wait_seconds:g} s after "
                    "valid_until; it must return to its own mode when a lease ends"
                )
        return f"let go {max((datetime.now(UTC) - ends).total_seconds(), 0):.1f} s after valid_until"

    async def timer_ends(self) -> str:
        bench, device = self._bench, self._device
        self._followed()
        seconds = timer_seconds(bench, device, self._short_lease_seconds, "reactive")
        async with self._then_released():
            ends = await self._leased_off_its_own_mode()
            return await outlast(bench, device, ends, seconds, self._has_let_go, "the reactive power")

    @contextlib.asynccontextmanager
    async def _then_released(self) -> AsyncIterator[None]:
        try:
            yield
        except NotSent as refusal:
            raise Skipped(str(refusal)) from None
        finally:
            await self._bench.fleet.release()

    @property
    def _short_lease_seconds(self) -> float:
        return 2 * max(2 * self._slowest_seconds, MIN_WATCH_SECONDS) + 2

    async def _leased_off_its_own_mode(self) -> datetime:
        probe_kvar, seconds = self._followed(), self._short_lease_seconds
        await self._step_to(0.0, 2 * self._bench.wait_seconds)
        return await self._step_to(probe_kvar, seconds)

    def _followed(self) -> float:
        if self._probe_kvar is None:
            raise Skipped("kvar.follows did not pass")
        return self._probe_kvar

    def _voltage_pu(self) -> float:
        reading = self._bench.reading
        if (pu := fmean(reading.phase_pu) if reading.phase_pu else reading.voltage_pu) is None:
            raise Skipped("only its own reading vouches for the sign; report a voltage, which can confirm it")
        return pu

    def _is_at(self, kvar: float) -> bool:
        told_kvar = self._bench.reading.reactive_kvar
        return told_kvar is not None and abs(told_kvar - kvar) <= TOLERANCE * self._step_kvar

    def _has_let_go(self) -> bool:
        return self._bench.reading.reactive_kvar is not None and not self._is_at(self._followed())

    async def _step_to(self, kvar: float, lease_seconds: float) -> datetime:
        """Gives the end of the lease."""
        bench, began, before_kvar = self._bench, time.monotonic(), self._bench.reading.reactive_kvar or 0.0
        await bench.command(sent := bench.setpoint(0.0, lease_seconds, kvar=kvar))
        runaway_kvar = 4 * self._step_kvar + abs(before_kvar)
        await bench.comes_true(
            lambda: self._is_at(kvar) or abs(bench.reading.reactive_kvar or 0.0) > runaway_kvar
        )
        if not self._is_at(kvar):
            told_kvar, asset = bench.reading.reactive_kvar, bench.microgrid.reactive_inverter
            cause = (asset and bench.objection(asset)) or _likely_cause(
                (told_kvar or 0.0) / kvar if kvar else 0
            )
            raise Failed(f"asked for {kvar:+g} kvar, and reactive_kvar reads {told_kvar}; {cause}")
        self._slowest_seconds = max(self._slowest_seconds, time.monotonic() - began)
        return sent.setpoint.valid_until


def _likely_cause(fraction: float) -> str:
    if -2 < fraction < -0.5:
        return f"the sign is likely flipped ({CONVENTION})"
    if abs(fraction) > 1 + TOLERANCE or 1e-4 < abs(fraction) < 0.01:
        return "wrong units: check the scale, and the rating that a percentage refers to"
    return "it does not follow; it may be asleep, at its kVA rating, or need a longer --wait-seconds"
