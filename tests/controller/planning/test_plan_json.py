import json
from dataclasses import replace

import numpy as np

import controller


def test_a_value_that_is_not_known_is_null(feeder34):
    plan = controller.plan(feeder34)
    energy_kwh = plan.outputs["battery"]["energy_kwh"].copy()
    energy_kwh[0, 1] = np.nan
    unknown = replace(
        plan, outputs={**plan.outputs, "battery": {**plan.outputs["battery"], "energy_kwh": energy_kwh}}
    )
    first = json.loads(json.dumps(unknown.to_dict(), allow_nan=False))["microgrids"][plan.microgrids[0]]
    assert [value is None for value in first["assets"]["battery"]["energy_kwh"][:3]] == [False, True, False]
