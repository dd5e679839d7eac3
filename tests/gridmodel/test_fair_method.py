"""A daemon's planner is made in a child process, so the pair must be refused before that."""

import pytest

from gridmodel import InputError
from tests.curtailed_sites import two_homes


@pytest.mark.parametrize("method", ["socp", "admm"])
def test_a_site_file_that_asks_another_method_to_be_fair_is_refused(tmp_path, method):
    with pytest.raises(InputError, match=f"site.toml: feeder.curtailment: the {method} method cannot"):
        two_homes(tmp_path, control={"method": method})
