import pytest

from gridmodel import InputError
from simulator.testing import coopgrid_broker, coopgrid_rig  # noqa: F401
from tests.sites import case_path


@pytest.mark.slow
def test_the_rig_tests_a_simulated_device_on_its_private_broker(coopgrid_rig):  # noqa: F811
    site = case_path("feeder34")
    coopgrid_rig.start_plant(site)
    with pytest.raises(InputError, match="consent"):
        coopgrid_rig.device_test(site, "mg2", consent=False)
    report = coopgrid_rig.device_test(site, "mg2", consent=True)
    assert report.passed, report.failures
    assert {"follows_steps", "sign_and_units", "lease_ends"} <= {
        c.name for c in report.checks if c.status == "passed"
    }
    assert coopgrid_rig.summary()["setpoints_applied"] >= 1
