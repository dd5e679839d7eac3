"""`[feeder] curtailment = "fair"`, judged at the meters and by the plant's physics."""

from datetime import timedelta

import numpy as np
import pytest

import controller
from controller.distributed.agent.split import party_files
from controller.distributed.transport.party import load_party
from gridmodel import InputError, load_site
from gridmodel.io.tomlfile import read_toml
from tests.curtailed_sites import CHEAPEST_KW, FAIR_KW, SELLS, two_homes, with_rule
from tests.loops import loop_for, run
from tests.oracle import judge
from tests.phases import phase_site
from tests.sites import START, battery, case_path


def judged(site):
    plan = controller.plan(site)
    objective, refused, broken = judge(site, plan)
    assert (plan.status, refused, broken) == ("optimal", [], [])
    assert plan.objective == pytest.approx(objective, abs=1e-3)
    return plan


def export_lost(curtail_kw, grid_kw):
    """The fraction of what each home would have exported."""
    return curtail_kw / (curtail_kw - grid_kw)


def test_two_homes_each_give_up_a_quarter_of_their_surplus_where_the_far_one_gave_all(tmp_path):
    site = two_homes(tmp_path)
    fair, cheapest = judged(site), judged(with_rule(site, "cheapest"))
    assert fair.grid_kw[:, 0] == pytest.approx(FAIR_KW, abs=2e-3)
    assert cheapest.grid_kw[:, 0] == pytest.approx(CHEAPEST_KW, abs=2e-3)
    assert fair.objective == pytest.approx(0.1 * sum(FAIR_KW), abs=1e-3)


def test_what_a_home_stores_is_not_shared_and_its_battery_is_used_first(tmp_path):
    plan = judged(two_homes(tmp_path, far={"pv_kw": 9.2, "battery": battery(max_charge_kw=2, initial_soc=0)}))
    assert plan.battery_kw[1, 0] == pytest.approx(2, abs=1e-3)
    assert plan.grid_kw[:, 0] == pytest.approx(FAIR_KW, abs=2e-3)


@pytest.mark.parametrize("own_limit", [{"max_export_kw": 5.52}, {"max_kva": 6.52}])
def test_power_past_a_homes_own_limit_is_no_part_of_its_share(tmp_path, own_limit):
    plan = judged(two_homes(tmp_path, near={"pv_kw": 9} | own_limit))
    assert plan.grid_kw[:, 0] == pytest.approx(FAIR_KW, abs=2e-3)


def test_an_export_limit_that_varies_is_the_homes_own_in_each_slot(tmp_path):
    columns = {"cap_kw": [5.52, 0]}
    control = {"slot_minutes": 60, "horizon_hours": 2}
    plan = judged(
        two_homes(tmp_path, {"pv_kw": 9, "max_export_kw": "cap_kw"}, columns=columns, control=control)
    )
    assert plan.grid_kw.T.ravel() == pytest.approx([*FAIR_KW, 0, -4.2], abs=2e-3)


def test_a_negative_price_curtails_as_before(tmp_path):
    """The homes are paid to import, and do so until the voltage is at its lower limit."""
    tariff = SELLS | {"import_price": -0.1, "export_price": -0.2}
    site = two_homes(tmp_path, feeder={"v_min_pu": 0.97}, tariff=tariff)
    plan, same = judged(site), judged(with_rule(site, "cheapest"))
    assert plan.lowest_voltage_pu == pytest.approx(0.97, abs=1e-5)
    assert plan.grid_kw.min() > 0.5 and plan.grid_kw == pytest.approx(same.grid_kw)


def test_no_home_loses_its_own_use_while_a_neighbour_who_could_help_still_exports(tmp_path):
    """A mill that cannot be curtailed leaves room for 0.5 kW. The cheapest plan makes the far home buy."""
    site = two_homes(tmp_path, buses=[("2", -5, 0, "")], tariff=SELLS | {"import_price": 0.11})
    plan = judged(site)
    assert judged(with_rule(site, "cheapest")).grid_kw[1, 0] > 1
    near, far = export_lost(plan.curtail_kw, plan.grid_kw)[:, 0]
    assert 0.9 < near < 1 and far == pytest.approx(near)


def test_own_use_is_shared_too_once_no_export_is_left(tmp_path):
    plan = judged(two_homes(tmp_path, buses=[("2", -7, 0, "")]))
    near_kw, far_kw = plan.grid_kw[:, 0]
    assert near_kw > 0.3 and far_kw == pytest.approx(3 * near_kw)
    assert plan.highest_voltage_pu == pytest.approx(1.05, abs=1e-5)


def test_each_phase_has_its_own_fraction_and_homes_that_cannot_help_lose_nothing(tmp_path):
    cables = [(a, b, 0.1, 0.02, 0.4, 0.03, "") for a, b in ("01", "12", "03")]
    places = {"1a": 9, "2a": 9, "1b": 7, "2b": 7, "2c": 3, "3a": 5}
    homes = [{"name": f"h{at}", "bus": at[0], "phase": at[1], "pv_kw": kw} for at, kw in places.items()]
    plan = judged(phase_site(tmp_path, cables, homes, feeder={"curtailment": "fair"}, tariff=SELLS))
    a1, a2, b1, b2, *others = export_lost(plan.curtail_kw, plan.grid_kw)[:, 0]
    assert a1 == pytest.approx(a2) and b1 == pytest.approx(b2) and a1 > b1 + 0.1 > 0.11
    assert others == [0, 0] and plan.highest_voltage_pu == pytest.approx(1.05, abs=1e-5)


def test_reactive_power_is_used_first_and_within_the_rating_of_a_home_that_is_cut_less(tmp_path):
    cables = [(a, b, 0.8, 0.4, 0.8, 0.4, "") for a, b in ("01", "12")]
    homes = [{"name": f"h{bus}", "bus": bus, "pv_kw": 6, "max_kva": 6, "max_kvar": 4} for bus in "12"]
    feeder = {"phases": 1, "v_max_pu": 1.04, "curtailment": "fair"}
    plan = judged(phase_site(tmp_path, cables, homes, feeder=feeder, tariff=SELLS))
    near, far = export_lost(plan.curtail_kw, plan.grid_kw)[:, 0]
    assert near == pytest.approx(far)
    homes = [home | {"max_kvar": 0} for home in homes]
    without = judged(phase_site(tmp_path, cables, homes, feeder=feeder, tariff=SELLS))
    assert 0.1 < plan.curtail_kw.sum() < 0.6 * without.curtail_kw.sum()
    assert np.hypot(plan.grid_kw, plan.reactive_kvar).max() < 6 + 1e-6


def test_on_the_street_the_worst_off_home_loses_under_half_as_much():
    site = load_site(case_path("lv-street"))
    cheapest, fair = controller.plan(site), judged(with_rule(site, "fair"))
    solar_kw = fair.forecast.renewable_kw.sum(axis=1).clip(1e-9)
    before, after = (plan.curtail_kw.sum(axis=1) / solar_kw for plan in (cheapest, fair))
    assert after.max() < 0.4 * before.max()
    assert not after[[m.phase == "c" for m in site.microgrids]].any()
    assert cheapest.objective < fair.objective < cheapest.objective + 0.3


@pytest.mark.parametrize("method", ["socp", "admm"])
def test_the_other_methods_refuse_it(tmp_path, method):
    with pytest.raises(InputError, match=f'feeder.curtailment: the {method} method cannot plan "fair"'):
        controller.plan(two_homes(tmp_path), method=method)


def test_agents_refuse_it_at_the_split_and_in_the_operators_own_file(tmp_path):
    site = two_homes(tmp_path)
    with pytest.raises(InputError, match="the admm method cannot plan"):
        party_files(site, read_toml(site.path))
    (tmp_path / "party.toml").write_text('format = 1\nrole = "operator"\nsite = "site.toml"\n')
    with pytest.raises(InputError, match="the admm method cannot plan"):
        load_party(tmp_path / "party.toml")


@pytest.mark.parametrize("forecast", ["perfect", "learned"])
def test_the_closed_loop_shares_sun_that_moves_within_the_slot(tmp_path, forecast):
    sun = np.resize([1.0, 1.08, 0.95, 1.05, 1.1, 0.92, 1.0], 3 * 96)
    times = (START + timedelta(days=-2, minutes=15 * k) for k in range(len(sun)))
    rows = [f"{time.isoformat()},{6.52 * s:.4f},{7.2 * s:.4f}" for time, s in zip(times, sun, strict=True)]
    (tmp_path / "sun.csv").write_text("\n".join(["time,near_kw,far_kw", *rows]))
    site = two_homes(
        tmp_path, {"pv_kw": "near_kw"}, {"pv_kw": "far_kw"}, series={"file": "sun.csv", "start": START}
    )
    lost = {}
    for rule in "cheapest", "fair":
        whole = run(loop_for(with_rule(site, rule), forecast=forecast, seconds=150), 120).whole
        curtailed_kwh = whole.curtail_kw @ whole.hours
        lost[rule] = export_lost(curtailed_kwh, whole.flows.grid_kw @ whole.hours)
    assert lost["cheapest"][1] > lost["cheapest"][0] + 0.3
    assert lost["fair"][1] == pytest.approx(lost["fair"][0], abs=0.02)
    assert whole.voltage_pu.max() < 1.05 + 1e-4
