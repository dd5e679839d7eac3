"""The microgrids' part of the model, which every method adds to its program: a meter and its assets each."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from controller.planning.assets.base import Blocks, asset_blocks, asset_range_kw
from controller.planning.assets.battery_rules import add_inverters, add_meter_rules
from controller.planning.assets.renewable import clipped_kw, curtailable_kw
from controller.planning.directions import ComplementaryPair
from controller.planning.inverters import Reactive, add_active_power
from controller.planning.problem import MARGIN_PENALTY, Penalty, Problem
from controller.planning.program import Program, Solution
from gridmodel.arrays import Floats, Ints
from gridmodel.schedule import Schedule
from gridmodel.storage import room_kwh


@dataclass(frozen=True)
class Microgrids:
    """Variables and rows, (N, T) each. Links enter `balance` with the power that they take from an end."""

    problem: Problem
    blocks: Blocks
    powers: Mapping[str, Ints | ComplementaryPair]  # (K, T) of each kind
    grid: Ints
    balance: Ints
    range_kw: Floats  # (2, N, T) the lowest and highest import that the ratings allow
    inverters: Ints | None  # their net active power, where a site has `max_kva`

    @property
    def pairs(self) -> dict[str, ComplementaryPair]:
        return {kind: power for kind, power in self.powers.items() if isinstance(power, ComplementaryPair)}

    @property
    def variables(self) -> Ints:
        """Every asset's power, with a pair's two ways as two rows."""
        pairs = self.pairs
        plain = [power for power in self.powers.values() if not isinstance(power, ComplementaryPair)]
        return np.concatenate([*plain, *(way for p in pairs.values() for way in (p.forward, p.backward))])

    def schedule(
        self, solution: Solution, sent_kw: Floats, noise_kw: float = 0.0, reactive: Reactive | None = None
    ) -> Schedule:
        """The assets' powers, with those under `noise_kw` as zero."""
        asset_kw = np.concatenate(
            [
                power.net(solution) if isinstance(power, ComplementaryPair) else solution.values[power]
                for power in self.powers.values()
            ]
        )
        asset_kw[np.abs(asset_kw) < noise_kw] = 0.0
        kvar = reactive.values(solution, self.problem.noise_kw) if reactive else None
        return Schedule(self.problem.site.assets.rows, asset_kw, sent_kw, kvar)

    def local_price(self, solution: Solution) -> Floats:
        """The nodal price: what one more kWh of load would cost at each microgrid."""
        return solution.equal_duals[self.balance] / self.problem.forecast.hours


def add_microgrids(program: Program, problem: Problem, blocks: Blocks | None = None) -> Microgrids:
    """Each kind of asset, the power balance (20) as an equality, and the grid limits (23)."""
    site, blocks = problem.site, blocks or asset_blocks(problem)
    powers = {kind: block.add(program) for kind, block in blocks.items()}
    grid = program.variables(problem.net_kw.shape, -np.inf, np.inf)
    balance = program.equal.add(-problem.net_kw)
    for kind, power in powers.items():
        ways = (power.forward, power.backward) if isinstance(power, ComplementaryPair) else (power,)
        for variables, sign in zip(ways, (1.0, -1.0), strict=False):
            program.equal.enter(balance[site.assets[kind].owner], variables, sign)
    program.equal.enter(balance, grid, -1.0)
    link_kw = np.bincount(site.link_ends.ravel(), np.tile(problem.state.max_link_kw, 2), len(grid))[:, None]
    lowest_kw, highest_kw = map(site.assets.at_meters, asset_range_kw(blocks))
    range_kw = problem.net_kw + np.array([lowest_kw - link_kw, highest_kw + link_kw])
    _limit_grid(program, problem, grid, range_kw)
    if site.each_battery.has_rules:
        battery, curtail = powers["battery"], powers["renewable"]
        assert isinstance(battery, ComplementaryPair) and not isinstance(curtail, ComplementaryPair)
        others_kw = np.array([-link_kw, link_kw]) + np.zeros(grid.shape)
        for group in site.assets.scheduled:
            others_kw += [site.assets.rows.at_meters(group.kind, kw) for kw in blocks[group.kind].range_kw]
        add_inverters(program, problem, battery, curtail)
        add_meter_rules(program, problem, battery, grid, others_kw)
    for block in blocks.values():
        block.couple(program, powers, grid)
    inverters = add_active_power(program, problem, powers)
    return Microgrids(problem, blocks, powers, grid, balance, range_kw, inverters)


def _limit_grid(program: Program, problem: Problem, grid: Ints, range_kw: Floats) -> None:
    """A grid limit is relaxed only as far as it must be with all assets and links idle."""
    hours = problem.forecast.hours
    lost_kw = clipped_kw(problem)
    unaided_kw = problem.net_kw + np.maximum(curtailable_kw(problem), lost_kw), problem.net_kw + lost_kw
    for sign, limits, reach, unaided in zip(
        (-1, 1), problem.grid_limits_kw, range_kw, unaided_kw, strict=True
    ):
        none = sign * np.inf
        limit = np.where(problem.state.controllable[:, None], limits, none)
        room = sign * (limit - reach)
        binding = np.where(room < 0, limit, none)
        if problem.soft_limits:
            program.limit(grid, sign, np.where(sign * unaided > sign * binding, unaided, binding), False, 0.0)
        program.limit(grid, sign, binding, problem.soft_limits, hours * problem.penalty(Penalty.GRID))
        if problem.margin_sigmas:
            if sign > 0:  # the controllable limit moves with the load, so it needs no margin
                limit = np.where(problem.state.controllable[:, None], problem.limits.import_kw, none)
                room = limit - reach
            margin_kw = _grid_margin_kw(problem, sign, limit)
            guarded = np.where((room < margin_kw) & (margin_kw > 0), limit - sign * margin_kw, none)
            program.limit(grid, sign, guarded, True, hours * MARGIN_PENALTY * problem.usual_price)


def _grid_margin_kw(problem: Problem, sign: int, limit_kw: Floats) -> Floats:
    """Never over half the limit, or a site that may not export would buy power all day to be sure.

    None is kept where the fast loop holds the limit itself: by curtailing, or with the battery in this slot.
    """
    sigmas = problem.forecast.sigmas
    assert sigmas is not None
    sigma_kw = np.hypot(sigmas.load_kw, sigmas.renewable_kw)
    if sign < 0:
        sigma_kw[curtailable_kw(problem) > 0] = 0.0
    else:
        sigma_kw[room_kwh(problem.site, problem.state)[0] * problem.state.max_discharge_kw > 0, 0] = 0.0
    margin_kw: Floats = np.minimum(problem.margin_sigmas * sigma_kw, np.abs(limit_kw) / 2)
    return margin_kw
