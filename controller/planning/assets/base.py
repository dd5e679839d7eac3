"""What the planner asks of a kind of asset."""

from collections.abc import Mapping
from functools import cached_property
from typing import ClassVar

import numpy as np

from controller.planning.directions import ComplementaryPair
from controller.planning.problem import Penalty, Problem
from controller.planning.program import Program
from gridmodel.arrays import Flags, Floats, Ints
from gridmodel.assets.groups import Group
from gridmodel.assets.kinds import PerKind
from gridmodel.errors import InputError, quoted


class AssetBlock(PerKind):
    """All K assets of one kind in one problem. Arrays are (K, T), and a power > 0 draws."""

    layer: ClassVar[str] = "controller.planning.assets"
    # Its limits by their keys in the site file, each with its unit and its weight as a soft constraint.
    limits: ClassVar[Mapping[str, tuple[str, Penalty]]] = {}

    def __init__(self, problem: Problem, group: Group) -> None:
        self.problem, self.group, self.hours = problem, group, problem.forecast.hours

    @property
    def values(self) -> Mapping[str, Floats]:
        """(K,) for each measured channel, at the plan's start."""
        return self.problem.state.assets[self.kind].values

    @property
    def available(self) -> Flags:
        """(K,): those that can be commanded."""
        return self.problem.state.assets[self.kind].available

    @cached_property
    def range_kw(self) -> Floats:
        """(2, K, T): the lowest and highest power."""
        rated_kw = self.group.rated_kw() * self.available
        return rated_kw[..., None].repeat(len(self.hours), axis=2)

    def add(self, program: Program) -> Ints | ComplementaryPair:
        """Add variables, rows and costs, and give the power. With `soft_limits`, zero must be feasible."""
        return program.variables(self.range_kw.shape[1:], *self.range_kw)

    def couple(self, program: Program, powers: Mapping[str, Ints | ComplementaryPair], grid: Ints) -> None:
        """Add any rows that tie it to other kinds' `powers`, or to the meters' imports `grid` (N, T)."""

    def outputs(self, kw: Floats) -> dict[str, Floats]:
        """What a plan shows of it: the power at the meter, and its states at each slot's end."""
        return {"kw": kw}

    def excess(self, kw: Floats) -> dict[str, Floats]:
        """How far these powers take it past each of its `limits`; negative within."""
        return {}

    def cost(self, kw: Floats) -> Floats | float:
        """(T,): what running them all so costs, apart from the energy at the meter."""
        return 0.0

    def end_value(self, kw: Floats) -> float:
        """The worth of the state that these powers leave, if `add` has put one in the objective."""
        return 0.0


Blocks = Mapping[str, AssetBlock]  # by kind


def asset_blocks(problem: Problem) -> dict[str, AssetBlock]:
    blocks = {}
    for kind, group in problem.site.assets.items():
        if (block := AssetBlock.of_kind(kind)) is None:
            raise InputError(f"the package that adds {quoted(kind)} has no model of it for the planner")
        blocks[kind] = block(problem, group)
    return blocks


def asset_range_kw(blocks: Blocks) -> Floats:
    """(2, A, T)"""
    return np.concatenate([block.range_kw for block in blocks.values()], axis=1)
