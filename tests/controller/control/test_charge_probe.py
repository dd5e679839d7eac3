"""A battery on a full feeder, behind a source that was held back when the sun rose."""

from datetime import timedelta

import numpy as np
import pytest

from tests.curtailed_sites import SELLS
from tests.loops import loop_for, run
from tests.phases import phase_site
from tests.sites import START, battery


def test_a_battery_reaches_its_planned_charge_though_its_source_is_held_back(tmp_path):
    """Two phases are full, so no meter has room either way. Storing pays from 11:00."""
    sun_kw = np.outer([1, 0.97, 1.03, 1, 1, 1], [0] * 10 + [2.5, 5.5] + [0] * 12).ravel()
    rows = [
        f"{(START + timedelta(days=-4, hours=k)).isoformat()},{kw},{0.01 if k % 24 == 11 else 0.2}"
        for k, kw in enumerate(sun_kw)
    ]
    (tmp_path / "sun.csv").write_text("\n".join(["time,sun_kw,sell", *rows]))
    home = {"load_kw": 0, "pv_kw": "sun_kw", "phase": "a"}
    cells = battery(capacity_kwh=3, initial_soc=0, max_charge_kw=4)
    site = phase_site(
        tmp_path,
        [(a, b, 0.4, 0, 1.6, 0, "") for a, b in ("01", "12")],
        [
            home | {"name": "near", "bus": "1", "battery": cells},
            home | {"name": "far", "bus": "2"},
            home | {"name": "other", "bus": "2", "phase": "b"},
        ],
        feeder={"v_max_pu": 1.06, "curtailment": "fair"},
        tariff=SELLS | {"export_price": "sell"},
        series={"file": "sun.csv", "start": START},
        control={"slot_minutes": 60, "horizon_hours": 4},
    )
    trace = run(loop_for(site, seconds=120, start=START.replace(hour=10)), 120)
    assert trace.stored_kwh[-1] == pytest.approx(3, abs=0.4)
    assert not trace.whole.violations
