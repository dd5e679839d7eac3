"""What a stored kWh is worth under forecast error, by stochastic dynamic programming.

The states are the stored energy and the slow part of the error. A slot's cost is convex and piecewise linear
in the battery's power, so the value is concave, and its slope obeys a recursion of its own: the next stage's
slope, shifted by each power at which the price changes, and clipped between those prices.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from controller.planning.assets.battery import final_band_kwh, leftover_value
from controller.planning.assets.renewable import curtailable_kw
from controller.planning.forecast_errors import NetLoad, normal_nodes, slow_transitions
from controller.planning.problem import MARGIN_PENALTY, Penalty, Problem
from gridmodel.arrays import Floats, Ints
from gridmodel.storage import Storage, floor_kwh

LEVELS, STATES, DRAWS = 64, 5, 3  # of stored energy, of the slow error, and of the fast one
FINE_STAGES = 6  # slots; later ones are taken an hour at a time
TIE = 1e-3  # of the usual price: closer prices are equal, and a cycle must gain this much
PEAK_STANDS = 0.25  # the chance that a rise of the peak is not overtaken later in the month
SURPRISES_PER_HOUR = 1 / (200 * 24)  # peaks that no forecast shows, for which a battery is kept ready
HUGE = 1e30
BARRED = 1e20  # the price of a move that a battery's rules forbid


@dataclass(frozen=True)
class Levels:
    """(M,) each, in kWh above the bottom of the band: where a kWh's worth meets this slot's prices."""

    buy_to: Floats  # charging from the grid pays below this
    serve_to: Floats  # serving the load pays above this
    store_to: Floats  # storing a surplus pays below this
    sell_to: Floats  # selling pays above this
    worth: Floats  # of one more kWh in store, at the present level


class StorageValue:
    """For all meters at once. `peak_cap_kw` (C, M) is the import above which each demand charge grows."""

    def __init__(self, problem: Problem, storage: Storage, net: NetLoad, peak_cap_kw: Floats) -> None:
        site, forecast, cells = problem.site, problem.forecast, problem.site.batteries
        self._problem, self._storage, self._net = problem, storage, net
        self._tie = TIE * problem.usual_price
        self._cell_kwh = np.maximum(storage.capacity_kwh, 1e-9) / LEVELS
        curtails = (site.by_meter(curtailable_kw(problem)).max(axis=1) > 0)[:, None]
        sell = site.weights.purchase * forecast.export_price
        self._sell = np.where(curtails, np.maximum(sell, 0.0), sell)  # (M, T)
        self._buy = site.weights.purchase * forecast.import_price + 0 * self._sell
        self._sell = np.minimum(self._sell, self._buy)  # the recursion needs a convex cost
        loss = site.weights.battery_loss
        self._charge_cost = loss * (1 - storage.charge_efficiency)  # per AC kWh
        self._discharge_cost = loss * (1 / storage.discharge_efficiency - 1) + site.by_meter(
            storage.weights * cells.wear_cost_per_kwh
        )
        # A kWh in store lowers a peak that lasts as long as the battery does at full power.
        lasting_hours = np.maximum(
            storage.capacity_kwh / storage.discharge_kw.clip(1e-9), site.time_grid.hours
        )
        applies = site.demand.applies(forecast.slots)[:, None]
        peak_prices = site.demand.rates[:, None] / lasting_hours  # (C, M)
        self._readiness = SURPRISES_PER_HOUR * (peak_prices[..., None] * applies).sum(axis=0)  # (M, T)
        limit_price = np.full(len(lasting_hours), MARGIN_PENALTY * problem.usual_price)
        lowest_kw, highest_kw = (site.by_meter(kw) for kw in problem.grid_limits_kw)
        if site.feeder and site.metered_at_substation:  # that meter has no limit of its own
            lowest_kw, highest_kw = self._sell - np.inf, self._sell + np.inf
        lowest_kw = np.maximum(lowest_kw, net.load_kw - site.by_meter(cells.inverter_kw)[:, None])
        self._export_cap = lowest_kw, np.where(curtails[:, 0], 0.0, -limit_price)  # the price beyond it
        peaks_kw = np.where(applies, peak_cap_kw[..., None], np.inf)
        self._import_caps = (highest_kw, limit_price), *zip(peaks_kw, PEAK_STANDS * peak_prices, strict=True)
        self._may_buy, self._may_sell = (
            site.by_meter(storage.weights * allowed) > 0 for allowed in (cells.grid_charge, cells.grid_export)
        )

    def levels(self) -> Levels:
        """Among equal prices they act early, as a later slot may not allow what the forecast says."""
        storage, slope, tie = self._storage, self.slope(), self._tie

        def charging(price: Floats) -> Floats:
            return (price + self._charge_cost) / storage.charge_efficiency

        def discharging(price: Floats) -> Floats:
            return (price - self._discharge_cost) * storage.discharge_efficiency

        def level(price: Floats) -> Floats:
            kwh: Floats = (slope > price[:, None]).sum(axis=1) * self._cell_kwh
            return kwh

        buy, sell = self._buy[:, 0], self._sell[:, 0]
        buy_to, store_to = level(charging(buy) + tie / 2) * self._may_buy, level(charging(sell) - tie)
        present = np.minimum(storage.stored_kwh / self._cell_kwh, LEVELS - 1).astype(int)
        return Levels(
            buy_to=buy_to,
            serve_to=np.maximum(level(discharging(buy) - tie / 2), buy_to),
            store_to=store_to,
            sell_to=np.where(
                self._may_sell, np.maximum(level(discharging(sell) - 1.5 * tie), store_to), np.inf
            ),
            worth=slope[np.arange(len(slope)), present],
        )

    def slope(self) -> Floats:
        """(M, LEVELS): the expected worth of one more kWh in store, at the end of the first slot."""
        starts = self._stages()
        hours = np.add.reduceat(self._problem.forecast.hours, starts)
        shifts, prices = self._segments(starts, hours)
        count = len(self._cell_kwh)
        padded = np.empty((count, STATES, 3 * LEVELS))
        padded[..., :LEVELS], padded[..., 2 * LEVELS :] = HUGE, -HUGE  # under empty, and over full
        slope, shifted = padded[..., LEVELS : 2 * LEVELS], sliding_window_view(padded, LEVELS, axis=2)
        slope[:] = self._final_slope()[:, None]
        meters, states = np.arange(count)[:, None, None], np.arange(STATES)[:, None]
        readiness = self._readiness[:, starts, None, None]
        for t in reversed([*range(len(hours)), *self._repeated(starts)]):
            ahead = shifted[meters, states, shifts[:, t]]  # (breakpoints, M, STATES, DRAWS, LEVELS)
            worth = ahead[0]
            for price, further in zip(prices[:, t], ahead[1:], strict=True):
                worth = np.maximum(further, np.minimum(price, worth))
            chances = slow_transitions(STATES, float(hours[t]))
            slope[:] = chances @ worth.sum(axis=2) / DRAWS + readiness[:, t] * hours[t]
        mean: Floats = slope.mean(axis=1)
        return mean

    def _stages(self) -> Ints:
        """The slot with which each stage after the first slot begins."""
        grid = self._problem.site.time_grid
        numbers = grid.numbers(self._problem.forecast.slots)
        slot = np.arange(len(numbers))
        return np.flatnonzero(
            (slot > 0) & ((slot <= FINE_STAGES) | (numbers % max(60 // grid.minutes, 1) == 0))
        )

    def _repeated(self, starts: Ints) -> list[int]:
        """The stages of the horizon's last day. They stand for the day after it, so the end is far away."""
        site, slots = self._problem.site, len(self._problem.forecast.hours)
        first = slots - 86400 // site.time_grid.seconds
        ends_freely = all(m.battery is None or m.battery.final_soc is None for m in site.microgrids)
        return np.flatnonzero(starts >= first).tolist() if first >= 0 and ends_freely else []

    def _segments(self, starts: Ints, hours: Floats) -> tuple[Ints, Floats]:
        """The moves of stored energy at which the price changes, and the price of a kWh between them.

        Both are (breakpoints, stages, M, STATES, DRAWS), the prices with one breakpoint less.
        """
        storage, slots = self._storage, np.diff(starts, append=len(self._problem.forecast.hours))

        def by_stage(rows: Floats) -> Floats:
            return (np.add.reduceat(rows, starts, axis=1) / slots).T[..., None, None]

        def at_start(rows: Floats) -> Floats:
            return rows.T[starts, :, None, None]

        def own(values: Floats) -> Floats:
            return values[:, None, None]

        net = NetLoad(*map(by_stage, vars(self._net).values()))
        net_kw = net.drawn_kw(normal_nodes(STATES)[:, None], normal_nodes(DRAWS), (2, 3))
        caps_kw = [at_start(kw) for kw, _ in (self._export_cap, *self._import_caps) if np.isfinite(kw).any()]
        lowest_kw, highest_kw = -own(storage.discharge_kw), own(storage.charge_kw)
        points_kw = np.array(
            np.broadcast_arrays(lowest_kw, 0.0, highest_kw, -net_kw, *(kw - net_kw for kw in caps_kw))
        )
        points_kw = np.sort(np.clip(points_kw, lowest_kw, highest_kw), axis=0)

        battery_kw = (points_kw[1:] + points_kw[:-1]) / 2
        grid_kw = net_kw + battery_kw
        price = np.where(grid_kw > 0, by_stage(self._buy), by_stage(self._sell))
        price = np.where(
            grid_kw < at_start(self._export_cap[0]), np.minimum(price, own(self._export_cap[1])), price
        )
        for cap_kw, extra in self._import_caps:
            price += (grid_kw > at_start(cap_kw)) * own(extra)
        price[(battery_kw > 0) & (grid_kw > 0) & ~self._may_buy[:, None, None]] = BARRED
        price[(battery_kw < 0) & (grid_kw < 0) & ~self._may_sell[:, None, None]] = -BARRED
        kept, delivered = own(storage.charge_efficiency), own(storage.discharge_efficiency)
        price = np.where(
            battery_kw > 0,
            (price + own(self._charge_cost)) / kept + self._tie,
            (price - own(self._discharge_cost)) * delivered - self._tie,
        )

        cells = (
            np.minimum(points_kw * kept, points_kw / delivered) * own(hours)[..., None] / own(self._cell_kwh)
        )
        # Evenly spread offsets round a move up or down in the right proportion, however small it is.
        stage, _, state, draw = np.ogrid[: len(hours), :1, :STATES, :DRAWS]
        offsets = (stage * (5**0.5 - 1) / 2 + state * (2**0.5 - 1) + (draw + 0.5) / DRAWS) % 1
        shifts = np.floor(np.clip(cells + offsets, -LEVELS, LEVELS)).astype(np.int64) + LEVELS
        return shifts, np.maximum.accumulate(price, axis=0)[..., None]

    def _final_slope(self) -> Floats:
        """(M, LEVELS) at the horizon's end: the plan's own value, or the cost of a refill for a peak."""
        problem, site, storage = self._problem, self._problem.site, self._storage
        # A short horizon cannot see the next surplus, so it never buys for the time after it.
        short = problem.forecast.hours[1:].sum() + site.time_grid.hours < 24 and not site.demand
        price = float(problem.forecast.import_price.min()) if short else None
        value = site.by_meter(storage.weights * leftover_value(problem, price, links_fixed=True))
        if site.demand:
            value = (value > 0) * value / storage.discharge_efficiency / storage.charge_efficiency
        bottom_kwh, usable = floor_kwh(site, problem.state), storage.weights > 0
        lowest_kwh, highest_kwh = (
            site.by_meter(np.maximum(kwh - bottom_kwh, 0.0) * usable)[:, None]
            for kwh in final_band_kwh(problem)
        )
        kwh = self._cell_kwh[:, None] * (np.arange(LEVELS) + 0.5)
        outside = 1.0 * (kwh < lowest_kwh) - (kwh > highest_kwh)
        return value[:, None] + Penalty.FINAL_SOC * problem.usual_price * outside
