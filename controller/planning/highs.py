"""A `Program` in HiGHS, as a linear program or a mixed-integer one (MILP). Import it only where needed."""

from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from controller.planning.program import Program
from gridmodel.arrays import Floats, Ints

OPTIONS = {
    "output_flag": False,
    "threads": 1,
    "mip_rel_gap": 0.0,  # a penalty that cannot be avoided would swamp the bill
    "mip_pscost_minreliable": 0,  # no strong branching, whose work no node limit bounds
    "mip_allow_restart": False,
    "mip_detect_symmetry": False,
    "mip_heuristic_run_feasibility_jump": False,
}


@dataclass(frozen=True)
class Vertex:
    values: Floats
    cost: float


class LinearModel:
    """The program without its curvature. Each solve starts from the basis of the last."""

    def __init__(self, program: Program, unit_cost: float) -> None:
        self._program, self._unit_cost, width = program, unit_cost, len(program.cost)
        equal, at_most, height = (
            program.equal.triplets(),
            program.at_most.triplets(),
            len(program.equal.sides),
        )
        rows, columns = np.append(equal[0], at_most[0] + height), np.append(equal[1], at_most[1])
        values = np.append(equal[2], at_most[2])
        self.highest = np.concatenate([program.equal.sides, program.at_most.sides])
        self.lowest = np.where(np.arange(len(self.highest)) < height, self.highest, -np.inf)
        self.matrix = matrix = sparse.csc_array((values, (rows, columns)), shape=(len(self.highest), width))
        matrix.eliminate_zeros()
        self._highs: Any = highspy.Highs()
        for option, value in OPTIONS.items():
            self._highs.setOptionValue(option, value)
        self._highs.passModel(
            *(
                width,
                len(self.highest),
                matrix.nnz,
                highspy.MatrixFormat.kColwise,
                highspy.ObjSense.kMinimize,
                0.0,
            ),
            *(program.cost / unit_cost, program.lower, program.upper, self.lowest, self.highest),
            *(matrix.indptr, matrix.indices, matrix.data, np.zeros(width, dtype=np.int32)),
        )

    def relaxed(self, lower: Floats, upper: Floats) -> Vertex | None:
        """The optimum with the binaries anywhere within these bounds."""
        self._highs.changeColsBounds(len(lower), self._binaries, lower, upper)
        self._highs.run()
        return self._found() if self._highs.getModelStatus() == highspy.HighsModelStatus.kOptimal else None

    def searched(
        self,
        lower: Floats,
        upper: Floats,
        start: Vertex | None,
        gap: float,
        nodes: int,
        seconds: float,
        sub_mips: bool,
    ) -> Vertex | None:
        """The best that branch and bound finds, which stops once it is within `gap` of the optimum."""
        highs, count = self._highs, len(lower)
        highs.changeColsBounds(count, self._binaries, lower, upper)
        highs.changeColsIntegrality(count, self._binaries, np.ones(count, dtype=np.uint8))
        highs.setOptionValue("mip_abs_gap", gap / self._unit_cost)
        highs.setOptionValue("mip_max_nodes", nodes)
        highs.setOptionValue("time_limit", seconds)
        for heuristic in "rins", "rens", "root_reduced_cost":
            highs.setOptionValue(f"mip_heuristic_run_{heuristic}", sub_mips)
        highs.clearSolver()
        if start:
            highs.setSolution(len(start.values), np.arange(len(start.values), dtype=np.int32), start.values)
        highs.run()
        feasible = highs.getInfo().primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
        found = self._found() if feasible else None
        highs.changeColsIntegrality(count, self._binaries, np.zeros(count, dtype=np.uint8))
        highs.setOptionValue("time_limit", np.inf)
        return found

    @property
    def _binaries(self) -> Ints:
        return self._program.integer

    def _found(self) -> Vertex:
        values = np.array(self._highs.getSolution().col_value)
        return Vertex(values, float(self._program.cost @ values))
