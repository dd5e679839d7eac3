"""What the commands say of a site with no grid, where fuel and shed load are the only costs."""

import json
import re

import numpy as np
import pytest
from typer.testing import CliRunner

from controller.cli.main import app
from controller.studies.runs import priced_kwh
from controller.studies.span import choose_span
from tests.islands import genset, island, island_path
from tests.sites import battery

DAY = {"load_kw": [2] * 24, "pv_kw": [0] * 10 + [4] * 4 + [0] * 10}


def printed(*arguments):
    done = CliRunner().invoke(app, list(map(str, arguments)))
    assert done.exit_code == 0, done.output
    return done.stdout


def test_a_plan_is_set_against_a_genset_that_follows_the_load(tmp_path):
    path = island_path(tmp_path, DAY, battery=battery(initial_soc=0), genset=[genset()])
    text = printed("plan", path)
    assert re.search(r"Idle +20\.00 \w+ *\nSaving +4\.00", text), text
    assert "diesel" in text and "price" not in text and "grid" not in text


def test_a_battery_is_sized_by_the_fuel_that_it_saves(tmp_path):
    path = island_path(tmp_path, DAY, battery=battery(), genset=[genset()])
    report = json.loads(printed("study", "sizes", path, "--battery-kwh", 4, "--battery-kw", 2, "--json"))
    (size,) = report["sizes"]
    assert report["yearly_cost_without_battery"] == pytest.approx(365 * 20)
    assert (size["foresight_saving"], size["inverter_saving"]) == pytest.approx([365 * 2] * 2, rel=0.01)


@pytest.mark.parametrize(("changes", "price"), [({"genset": [genset()]}, 0.5), ({}, 3)])
def test_energy_that_is_missing_at_the_end_costs_fuel_or_else_shed_load(tmp_path, changes, price):
    span = choose_span(island(tmp_path, DAY, battery=battery(), shed_cost_per_kwh=3, **changes), None, None)
    assert priced_kwh(span, np.ones(1), np.zeros(1)) == pytest.approx([price])
