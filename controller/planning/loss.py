"""The feeder's loss as the optimiser sees it: its exact slope, and its curvature along the trunk."""

from dataclasses import dataclass

import numpy as np

from controller.planning.evaluation import Evaluation
from controller.planning.meters import Metered
from controller.planning.network.trunk import Trunk
from controller.planning.problem import Problem
from controller.planning.program import Program
from gridmodel.arrays import Floats, Ints


@dataclass(frozen=True)
class LossModel:
    """The substation's import and the cost of the feeder's loss, around one operating point."""

    around: Evaluation
    gradient: Floats  # (N, T) substation import per kW at a microgrid
    weights: Floats  # (J, T) curvature of the cost in each section's flow

    def metered(self, grid: Ints, range_kw: Floats) -> Metered:
        """The substation's meter."""
        offset_kw = self.around.flows.substation_kw - (self.gradient * self.around.grid_kw).sum(axis=0)
        lowest, highest = (offset_kw + (self.gradient * kw).sum(axis=0) for kw in range_kw)
        return Metered(grid[:, None], self.gradient[:, None], offset_kw[None], lowest[None], highest[None])


def add_loss(
    program: Program, problem: Problem, trunk: Trunk, grid: Ints, around: Evaluation, loss_cost: Floats
) -> LossModel:
    """`loss_cost` (T,) is what a kW of loss costs in all, with its purchase at the substation."""
    marginal = around.flow.import_gradient()
    gradient = marginal[problem.site.bus_of]
    program.cost[grid] += problem.site.weights.feeder_loss * problem.forecast.hours * (gradient - 1)
    # On a line with one load, the loss has the curvature 2 r m^3 / V0^2, with m the marginal import.
    curvature = 2 * trunk.resistance[:, None] * marginal[trunk.foot] ** 3 / around.flow.tree.source_pu**2
    weights = np.maximum(loss_cost, 0.0) * np.maximum(curvature, 0.0)
    trunk.add_curvature(program, grid, weights, around.grid_kw)
    return LossModel(around, gradient, weights)
