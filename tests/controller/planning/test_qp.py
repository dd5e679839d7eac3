"""The QP solver, on a program that can be solved by hand."""

import numpy as np
import pytest

from controller.planning.program import Program
from controller.planning.qp import QpSolver


@pytest.mark.parametrize("iterations", [50, 1], ids=["piqp", "clarabel after a stall"])
def test_values_and_duals_are_those_of_the_optimum(monkeypatch, iterations):
    monkeypatch.setattr("controller.planning.qp.MAX_ITERATIONS", iterations)
    program = Program()  # minimise x^2 + y^2 with x + y + z = 12, x <= 4 and z fixed at 2
    xy, z = program.variables((2,), 0.0, np.inf), program.variables((1,), 2.0, 2.0)
    program.pull(xy, 2.0, 0.0)
    program.equal.enter(program.equal.add(np.array([12.0])), np.append(xy, z), 1.0)
    program.at_most.enter(program.at_most.add(np.array([4.0])), xy[:1], 1.0)
    solution = QpSolver().solve(program, 3.0, 7.0)
    assert solution.values == pytest.approx([4, 6, 2], abs=1e-5)
    assert (solution.equal_duals[0], solution.at_most_duals[0]) == pytest.approx((-12, 4), abs=1e-4)
    program.upper[xy[1]] = 5.0
    assert QpSolver().solve(program, 3.0, 7.0) is None
