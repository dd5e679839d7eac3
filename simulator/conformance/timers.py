"""Whether a device's own timer ends a command when the controller has died."""

from collections.abc import Callable
from datetime import UTC, datetime

from adapters.devices.scope import Scope
from simulator.conformance.bench import Bench, Failed, Skipped


def timer_seconds(bench: Bench, device: Scope, lease_seconds: float, asset: str) -> float:
    if (seconds := bench.fleet.timer_seconds(device.name, lease_seconds, asset)) is None:
        raise Skipped("the device has no timer, so its last command stays after a crash")
    if seconds > max(2 * bench.wait_seconds, lease_seconds):
        raise Skipped(f"its timer takes {seconds:g} s; to try it, give --wait-seconds {seconds / 2:g}")
    return seconds


async def outlast(
    bench: Bench, device: Scope, ends: datetime, seconds: float, is_free: Callable[[], bool], what: str
) -> str:
    try:
        if datetime.now(UTC) >= ends:
            raise Skipped("the lease ended before the device had followed it")
        await bench.fleet.play_dead(device.name, seconds)
        await bench.comes_true(lambda: not bench.fleet.validation(bench.name).problems)
        if not await bench.comes_true(is_free):
            raise Failed(
                f"{what} is still held {bench.wait_seconds:g} s after a timer of {seconds:g} s; "
                "the timer does nothing, so a crash would leave the last command in force"
            )
    finally:
        await bench.fleet.release([bench.name])
    return f"its own timer of {seconds:g} s freed {what}"
