"""Random small sites with every kind of asset, against a MILP that is written apart from the planner."""

import pytest

from tests.mixed_sites import lost_fractions


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 4, 8])
def test_a_plan_keeps_every_rule_and_has_all_but_half_a_percent_of_the_possible_saving(tmp_path, seed):
    lost = lost_fractions(tmp_path, seed, ("sequential", "admm"))
    assert all(-0.002 < fraction < 0.005 for fraction in lost.values()), lost
