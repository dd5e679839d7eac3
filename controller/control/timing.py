"""The control loop's intervals. All that differs under a simulated clock that steps is stated here."""

from dataclasses import dataclass, replace
from datetime import timedelta

RENEWALS_PER_LEASE = 3
ANSWER_SECONDS = 3.0
SIMULATED_ANSWER_SECONDS = 15.0  # no real link runs meanwhile, and a busy machine must not change the result


@dataclass(frozen=True)
class Timing:
    lease: timedelta
    renewal: timedelta  # from one renewal to the next
    answer_seconds: float
    lead: timedelta = timedelta(seconds=5)  # a limit that is known to fall is obeyed this long before
    debounce_seconds: float = 0.5  # between plans for a device that comes and goes
    max_gap_seconds: float = 30.0  # between two cycles; after a longer one, the span is unmeasured
    late_seconds: float = 1.0  # into a slot
    # The plant publishes its readings before its tick, and takes any setpoint as leave to move on.
    # So the driver holds readings until the tick, and runs no cycle while a plan is being made.
    lockstep: bool = False


def timing_for(lease_seconds: float, step_seconds: float) -> Timing:
    """`step_seconds` is how far the clock jumps at once, and zero where time flows."""
    lease = timedelta(seconds=max(lease_seconds, RENEWALS_PER_LEASE * step_seconds))
    live = Timing(lease, lease / RENEWALS_PER_LEASE, ANSWER_SECONDS)
    if not step_seconds:
        return live
    return replace(
        live,
        renewal=timedelta.resolution,  # the plant waits for a setpoint at each step
        answer_seconds=SIMULATED_ANSWER_SECONDS,
        lead=timedelta(seconds=step_seconds),
        debounce_seconds=0.0,
        max_gap_seconds=max(live.max_gap_seconds, 2 * step_seconds),
        late_seconds=max(live.late_seconds, step_seconds),
        lockstep=True,
    )
