"""Operating envelopes beside the widest fixed limit that is as safe, over one plan with perfect foresight.

python -m benchmarks.street.envelopes
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from time import process_time

import numpy as np

import controller
from controller.control.envelopes.allocation import KETTLE_KW, FeederEnvelopes
from controller.control.envelopes.points import OperatingPoint, planned_points, with_bands
from controller.control.envelopes.verification import Verifier
from controller.control.headroom import FeederHeadroom
from gridmodel import load_site
from gridmodel.arrays import Floats
from gridmodel.mpc import State
from gridmodel.site import Site
from simulator.limits import TOLERANCE
from tests.sites import case_path

CASES = {"lv-street": 16.0, "feeder34": 2000.0, "feeder1171": 2000.0}  # with a fixed limit that is too wide
HALVINGS = 13


def widest_kw(holds: Callable[[float], bool], most_kw: float) -> float:
    if holds(most_kw):
        return most_kw
    least_kw = 0.0
    for _ in range(HALVINGS):
        kw = (least_kw + most_kw) / 2
        least_kw, most_kw = (kw, most_kw) if holds(kw) else (least_kw, kw)
    return least_kw


def fixed_kw(site: Site, points: Sequence[OperatingPoint], form: Floats, most_kw: float) -> Floats:
    """(2, N): the largest multiple of `form` (2, 1), the same for all, that holds in every slot and mix."""
    verifier, own_kw = Verifier(site), points[0].limits_kw

    def holds(point: OperatingPoint, kw: float) -> bool:
        idle, room_kw = replace(point, grid_kw=0 * point.grid_kw), np.abs((kw * form).clip(*own_kw))
        held_kw = verifier.verified_kw(idle, room_kw, room_kw, np.zeros((0, len(site.index))))
        return bool((held_kw == room_kw).all())

    for point in points:
        most_kw = widest_kw(partial(holds, point), most_kw)
    return np.asarray((most_kw * form).clip(*own_kw))


def row(name: str, ends_kw: Floats, planned_kw: Floats) -> str:
    """`ends_kw` is (2, N, T). A meter with no range counts as one with no width."""
    widths_kw = np.nan_to_num(ends_kw[1] - ends_kw[0])
    shares = (
        ((ends_kw[0] - TOLERANCE["kW"] <= kw) & (kw <= ends_kw[1] + TOLERANCE["kW"])).mean()
        for kw in (planned_kw, 0.0, KETTLE_KW)
    )
    widths = (widths_kw.mean(), *np.percentile(widths_kw, [50, 10]))
    return (
        f"| {name} | " + " | ".join([*(f"{kw:.2f}" for kw in widths), *(f"{s:.0%}" for s in shares)]) + " |"
    )


def main() -> None:
    for case, most_kw in CASES.items():
        site = load_site(case_path(case))
        points = planned_points(site, state := State.initial(site), plan := controller.plan(site))
        source, began = FeederEnvelopes(site), process_time()
        ends_kw = np.stack([source.envelope(point).range_kw for point in points], axis=-1)
        print(f"\n{case}: {(process_time() - began) / len(points):.3f} CPU-seconds for a slot\n")
        print(f"| Ranges | Mean kW | Median | 10th percentile | Holds the plan | Idle | {KETTLE_KW:g} kW |")
        print("|---" * 7 + "|")
        print(row("Envelopes of later slots", ends_kw, plan.grid_kw))
        around = partial(FeederHeadroom(site).around, state, plan.forecast)
        present = (with_bands(p, state, around(p.forecast, p.grid_kw, p.reactive_kvar)) for p in points)
        ends_kw = np.stack([source.envelope(point).range_kw for point in present], axis=-1)
        print(row("Envelopes of the present slot", ends_kw, plan.grid_kw))
        for name, form in ("Fixed, both ways", [[-1], [1]]), ("Fixed, import only", [[0], [1]]):
            limits_kw = fixed_kw(site, points, np.array(form, dtype=float), most_kw)
            print(row(name, np.broadcast_to(limits_kw[..., None], ends_kw.shape), plan.grid_kw), flush=True)


if __name__ == "__main__":
    main()
