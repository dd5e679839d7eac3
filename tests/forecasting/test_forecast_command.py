import json

import numpy as np
import pandas as pd
import pytest

from forecasting.scoring import score
from tests.sites import coopgrid


def rising(days):
    """Each day is flat, and 1 kW above the day before."""
    times = pd.date_range("2026-01-05", periods=24 * days, freq="h", tz="Europe/Berlin")
    return pd.Series(1.0 + np.arange(len(times)) // 24, times)


def test_a_meter_export_is_scored_against_yesterday_and_last_week(tmp_path):
    lines = [f"{time:%d.%m.%Y %H:%M};{1000 * kw:.0f},0" for time, kw in rising(14).items()]
    (tmp_path / "meter.csv").write_text("\n".join(["Zeit;Verbrauch (W)", *lines]))
    run = coopgrid("forecast", tmp_path / "meter.csv", "--timezone", "Europe/Berlin", "--days", 5, "--json")
    assert run.returncode == 0, run.stderr
    report = json.loads(run.stdout)
    assert (report["days"], report["slots"], report["mean"]) == (5, 120, pytest.approx(12))
    assert (report["mae"]["yesterday"], report["mae"]["last_week"]) == pytest.approx((1, 7))
    assert report["ratio"] == pytest.approx(report["mae"]["learned"])
    assert (
        report["next_day"]["time"][0] == "2026-01-19T00:00:00+01:00" and len(report["next_day"]["p90"]) == 24
    )


def test_a_short_history_is_scored_against_yesterday_alone(tmp_path):
    rising(3).rename("kW").to_csv(tmp_path / "load.csv", index_label="time")
    run = coopgrid("forecast", tmp_path / "load.csv")
    assert "yesterday  1 kW" in run.stdout and "needs 8 days" in run.stdout and "--timezone" in run.stdout


def test_one_day_is_refused_with_the_file_and_the_fix(tmp_path):
    rising(1).rename("kW").to_csv(tmp_path / "load.csv", index_label="time")
    run = coopgrid("forecast", tmp_path / "load.csv")
    assert run.returncode == 2 and "load.csv: " in run.stderr and "at least two days" in run.stderr


def test_a_history_that_repeats_exactly_has_no_ratio():
    result = score(rising(9) * 0 + 3, days=365)
    assert (result.ratio, result.coverage, result.learned) == (None, 1, pytest.approx(0, abs=1e-9))
