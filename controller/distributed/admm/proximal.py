"""What both kinds of party add to their own program, and how they solve it: step 3 of Algorithm 1."""

from controller.distributed.admm.edge import Edge
from controller.planning.problem import Penalty, Problem
from controller.planning.program import Program, Solution
from controller.planning.qp import QpSolver
from gridmodel.arrays import Floats, Ints

# A price has to climb to a limit's rank before the limit gives way. So these keep the order, but lie closer.
PENALTIES = {
    Penalty.MARGIN_NOW: 100,
    Penalty.FEEDER: 300,
    Penalty.FEEDER_NOW: 300,
    Penalty.HARM: 300,
    Penalty.GRID: 900,
}


class OwnProblem(Problem):
    """One party's part of the whole."""

    def penalty(self, rank: Penalty) -> float:
        return PENALTIES.get(rank, rank) * self.highest_price


def add_edge(program: Program, variables: Ints, edge: Edge, hours: Floats) -> None:
    """The price of the edge's power, and the penalty on leaving its consensus, as in (32) and (33)."""
    program.cost[variables] += edge.sign * hours * edge.agreed.price
    program.pull(variables, hours * edge.agreed.penalty, edge.agreed.kw)


def solved(solver: QpSolver, program: Program, problem: Problem) -> Solution | None:
    """The optimum, or None. Limits that are held as constraints are soon taken to be out of reach."""
    for accuracy, patience in (
        [(1e-8, 200), (1e-6, 200), (1e-4, 200)] if problem.soft_limits else [(1e-8, 50)]
    ):
        if solution := solver.solve(program, problem.usual_kw, problem.usual_cost, accuracy, patience):
            return solution
    return None
