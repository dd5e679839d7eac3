"""The feeder's loss as the optimiser sees it: its exact slope, and its curvature along the trunk."""

from dataclasses import dataclass

import numpy as np

from controller.planning.inverters import Reactive
from controller.planning.meters import Metered
from controller.planning.network.base import PowerFlow
from controller.planning.problem import Problem
from controller.planning.program import Program
from gridmodel.arrays import Floats, Ints


@dataclass(frozen=True)
class LossModel:
    """The substation's import and the cost of the feeder's loss, around one operating point."""

    around: PowerFlow
    gradient: Floats  # (N, T) substation import per kW at a microgrid
    weights: Floats  # (J, T) curvature of the cost in each section's flow

    def metered(self, grid: Ints, range_kw: Floats | None = None) -> Metered:
        """The substation's meter. With no range for the microgrids' meters, it has none either."""
        offset_kw = self.around.substation_kw - (self.gradient * self.around.grid_kw).sum(axis=0)
        reach_kw = np.array([[-np.inf], [np.inf]]) if range_kw is None else (self.gradient * range_kw).sum(1)
        lowest, highest = offset_kw + reach_kw
        return Metered(grid[:, None], self.gradient[:, None], offset_kw[None], lowest[None], highest[None])


def add_loss(
    program: Program, problem: Problem, grid: Ints, around: PowerFlow, loss_cost: Floats
) -> LossModel:
    """`loss_cost` (T,) is what a kW of loss costs in all, with its purchase at the substation."""
    gradient = around.import_sensitivity().real
    program.cost[grid] += problem.site.weights.feeder_loss * problem.forecast.hours * (gradient - 1)
    weights = np.maximum(loss_cost, 0.0) * np.maximum(around.loss_curvature(), 0.0)
    around.network.add_curvature(program, grid, weights, around.grid_kw)
    return LossModel(around, gradient, weights)


def add_reactive_loss(
    program: Program, reactive: Reactive, loss: LossModel, loss_cost: Floats, around_kvar: Floats
) -> None:
    """The losses that reactive power causes are charged to it. Those that it saves are no reason for it."""
    network = loss.around.network
    slope = np.maximum(loss_cost, 0.0) * loss.around.import_sensitivity().imag
    slope -= network.carries.T @ (loss.weights * (network.carries @ around_kvar))  # as it is with none
    reactive.add_cost(program, slope.clip(0), (-slope).clip(0))
    if loss.weights.any():
        network.add_curvature(program, reactive.size, loss.weights, np.zeros(slope.shape))
