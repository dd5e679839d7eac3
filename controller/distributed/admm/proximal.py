"""What both kinds of party add to their own program: step 3 of Algorithm 1."""

from controller.distributed.admm.edge import Edge
from controller.planning.problem import Penalty, Problem
from controller.planning.program import Program
from gridmodel.arrays import Floats, Ints

# A price has to climb to a penalty weight before its limit is relaxed, so these lie closer together.
PENALTIES = {
    Penalty.MARGIN_NOW: 100,
    Penalty.FEEDER: 300,
    Penalty.FEEDER_NOW: 300,
    Penalty.HARM: 300,
    Penalty.GRID: 900,
}


class OwnProblem(Problem):
    """One party's part of the whole."""

    def penalty(self, weight: Penalty) -> float:
        return PENALTIES.get(weight, weight) * self.highest_price


def add_edge(program: Program, variables: Ints, edge: Edge, hours: Floats) -> None:
    """The price of the edge's power, and the penalty on leaving its consensus, as in (32) and (33)."""
    program.cost[variables] += edge.sign * hours * edge.agreed.price
    program.pull(variables, hours * edge.agreed.penalty, edge.agreed.kw)
