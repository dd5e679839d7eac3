"""What a run did for the scheduled assets: the needs that it left unmet, and the state that it left."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from controller.planning.assets.base import asset_blocks
from controller.planning.problem import Problem
from controller.studies.span import Span
from controller.studies.variants import with_whole_needs
from gridmodel.mpc import AssetState, State
from gridmodel.schedule import Schedule

NOTICEABLE = 0.05  # in K, kWh, kW or hours


@dataclass(frozen=True)
class Unmet:
    where: str
    limit: str  # its key in the site file
    worst: float
    unit: str
    slots: int


def unmet_needs(span: Span, by_step: Schedule) -> Iterator[Unmet]:
    site = with_whole_needs(span).site
    blocks = asset_blocks(Problem(site, State.initial(site), span.truth_by_step))
    for group in site.assets.scheduled:
        block = blocks[group.kind]
        for limit, excess in block.excess(by_step[group.kind]).items():
            by_slot = excess.reshape(len(excess), span.slots, -1).max(axis=2)
            for k in np.flatnonzero(by_slot.max(axis=1) > NOTICEABLE).tolist():
                worst, slots = float(by_slot[k].max()), int((by_slot[k] > NOTICEABLE).sum())
                yield Unmet(site.asset_place(group, k), limit, worst, block.limits[limit][0], slots)


def assets_after(span: Span, by_step: Schedule, slots: int) -> dict[str, AssetState]:
    """Where each scheduled kind stands after the span's first `slots`, of which there is at least one."""
    state, step, found = State.initial(span.site), slots * span.steps_per_slot - 1, {}
    blocks = (
        asset_blocks(Problem(with_whole_needs(span).site, state, span.truth_by_step)) if state.assets else {}
    )
    for kind, own in state.assets.items():
        outputs = blocks[kind].outputs(by_step[kind])
        reached = {key: rows[:, step] for key, rows in outputs.items() if key in own.values}
        found[kind] = replace(own, values={**own.values, **reached})
    return found
