"""The feeder in the SOCP."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from controller.planning.network.balanced import BalancedNetwork
from controller.planning.problem import Penalty, Problem
from gridmodel.arrays import Floats, Phasors


class BranchFlow:
    """The relaxed branch flow model, (13) to (18) and (24), in per unit. Rows are branches."""

    def __init__(
        self, problem: Problem, network: BalancedNetwork, loads: Phasors, grid_kw: Any, kvar: Any = None
    ) -> None:
        tree, feeder, hours = network.tree, problem.site.feeder, problem.forecast.hours
        assert feeder is not None
        count, at = len(tree.parent), problem.site.bus_of
        placed = sparse.csr_array((np.ones(len(at)), (at, np.arange(len(at)))), shape=(count, len(at)))
        children = sparse.csr_array(
            (np.ones(count - 1), (tree.parent[1:], np.arange(count - 1))), shape=(count, count - 1)
        )
        # Each branch gets the power base of what it usually carries, which keeps its cone well scaled.
        usual_kw = np.abs(loads).mean(axis=1) + placed @ (
            np.abs(problem.net_kw).mean(axis=1) + problem.usual_kw
        )
        base = tree.below(usual_kw)[1:, None].clip(1e-3 * problem.usual_kw)
        r, x = tree.impedance.real[1:] * base, tree.impedance.imag[1:] * base
        p, q, current2, v2 = (cp.Variable((count - 1, len(hours))) for _ in range(4))
        upstream = children[1:].T @ v2 + network.source_pu**2 * (tree.parent[1:, None] == 0)
        onward = sparse.csr_array(children[1:].multiply(base.T).multiply(1 / base))
        drawn_kw = loads.real + placed @ grid_kw
        drawn_kvar = loads.imag if kvar is None else loads.imag + placed @ kvar
        flat = [cp.vec(rows, order="C") for rows in (current2 + upstream, 2 * p, 2 * q, current2 - upstream)]
        drop = cp.multiply(r, p) + cp.multiply(x, q)
        self.constraints = [
            cp.multiply(1 / base, drawn_kw[1:]) == p - cp.multiply(r, current2) - onward @ p,  # (13)
            cp.multiply(1 / base, drawn_kvar[1:]) == q - cp.multiply(x, current2) - onward @ q,  # (14)
            v2 == upstream + cp.multiply(r**2 + x**2, current2) - 2 * drop,  # (15)
            cp.SOC(flat[0], cp.vstack(flat[1:])),  # (24)
        ]
        self.substation_kw = drawn_kw[0] + (base[:, 0] * (tree.parent[1:] == 0)) @ p  # (18)
        self.loss_kw = (r * base)[:, 0] @ current2
        self.cost = problem.site.weights.feeder_loss * hours @ self.loss_kw
        self._cone = np.hypot(r, x) * base, p, q, current2, upstream

        self._problem = problem
        margins = network.margins(problem.forecast)
        margin_pu, margin_amps = (margins.get(unit, np.zeros((count, 1)))[1:] for unit in ("pu", "A"))
        limits, kw_per_v2 = feeder.settings, network.kw_per["pu"] / 2
        self._limit(-v2, -(limits.v_min_pu**2), -((limits.v_min_pu + margin_pu) ** 2), kw_per_v2)  # (17)
        self._limit(v2, limits.v_max_pu**2, (limits.v_max_pu - margin_pu) ** 2, kw_per_v2)
        if len(rated := np.flatnonzero(np.isfinite(feeder.max_amps[1:]))):
            amps = base[rated] * network.amps_per_kva
            rating = feeder.max_amps[1:][rated, None] / amps
            guarded = (rating - margin_amps[rated] / amps).clip(0)
            self._limit(current2[rated], rating**2, guarded**2, base[rated] / rating / 2)

    def _limit(
        self, values: Any, limit: Floats | float, guarded: Floats, kw_per_unit: Floats | float
    ) -> None:
        problem = self._problem
        weight = np.ones(values.shape) * kw_per_unit * problem.forecast.hours
        if problem.soft_limits:
            self.cost += problem.penalty(Penalty.FEEDER) * cp.sum(cp.multiply(weight, cp.pos(values - limit)))
        else:
            self.constraints.append(values <= limit)
        if problem.margin_sigmas:
            used = cp.max(cp.multiply(weight, cp.pos(values - guarded)), axis=0)
            self.cost += problem.feeder_margin_price @ used

    def invented_kw(self) -> Floats:
        """(T,): the apparent loss that comes from slack in (24)."""
        kva_per_unit, p, q, current2, upstream = self._cone
        invented: Floats = kva_per_unit[:, 0] @ (current2.value - (p.value**2 + q.value**2) / upstream.value)
        return invented
