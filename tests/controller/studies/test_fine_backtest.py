"""The comparisons on data that is finer than a slot, and what the controller may not know."""

from datetime import timedelta

import numpy as np
import pytest

from controller.studies.backtest import backtest
from controller.studies.optimum import optimum
from controller.studies.runs import controlled, saving_kept, when_idle
from controller.studies.self_consumption import self_consumption
from controller.studies.settlement import Settlement
from controller.studies.shares import shares
from controller.studies.span import Span, choose_span
from controller.studies.variants import alone, with_batteries
from controller.studies.workers import Workers
from gridmodel import load_site
from tests.simulator.small_sites import LINK, fine_site
from tests.sites import START, battery, write_site

TARIFF = {"import_price": 0.3, "export_price": 0.05}
HOB = {"load": [3, 0, 0] * 4}  # beside 1 kW of sun, each slot's mean is zero


def whole(site):
    return choose_span(site, None, None)


def test_the_rule_and_the_optimum_follow_a_load_that_slot_means_hide(tmp_path):
    span = whole(fine_site(tmp_path, 20, HOB, {"pv_kw": 1}, tariff=TARIFF))
    assert when_idle(span).cost == pytest.approx(4 * 2 / 3 * (0.3 - 0.05))
    rule = self_consumption(span)
    assert rule.schedule_by_step.battery_kw[0] == pytest.approx([-2, 1, 1] * 4)
    assert rule.schedule.battery_kw[0] == pytest.approx([0] * 4)
    assert (rule.cost, optimum(span).run.cost) == pytest.approx((0, 0), abs=1e-5)


def test_a_meter_that_nets_over_the_slot_leaves_a_lossy_battery_idle(tmp_path):
    house = {"pv_kw": 1, "battery": battery(charge_efficiency=0.9)}
    best = optimum(whole(fine_site(tmp_path, 20, HOB, house, tariff=TARIFF | {"netting": "slot"}))).run
    assert best.cost == pytest.approx(0, abs=1e-5)
    assert best.schedule_by_step.battery_kw == pytest.approx(np.zeros((1, 12)), abs=1e-3)


def test_the_optimum_shaves_slot_means_and_not_the_steps_within(tmp_path):
    """The means are 4, 6 and 0 kW. The battery takes 1 kW off the second, and leaves the 12 kW step alone."""
    house = {"battery": battery(max_discharge_kw=1, wear_cost_per_kwh=0.01)}
    tariff = {"import_price": 0.1, "demand_charge_per_kw": 10}
    site = fine_site(tmp_path, 20, {"load": [12, 0, 0, 6, 6, 6, 0, 0, 0]}, house, tariff=tariff)
    best = optimum(whole(site)).run
    assert best.grid_kw_by_step.max() >= 11.99
    assert (best.demand_cost.sum(), best.cost) == pytest.approx((50, 51.01), abs=1e-3)


def test_the_optimum_holds_a_limit_in_every_step(tmp_path):
    span = whole(fine_site(tmp_path, 20, HOB, {"max_import_kw": 2}))
    assert (when_idle(span).tally.violations, optimum(span).run.tally.violations) == (4, 0)


@pytest.mark.parametrize(("minutes", "flattered"), [(20, False), (60, True)])
def test_the_report_says_when_the_data_is_no_finer_than_a_slot(tmp_path, minutes, flattered):
    document = backtest(whole(fine_site(tmp_path, minutes, HOB)), "perfect", Workers()).to_dict()
    assert document["step_seconds"] == 60 * minutes
    assert any("flatters" in warning for warning in document["warnings"]) == flattered


def test_shares_charge_each_microgrid_for_its_steps(tmp_path):
    microgrids = [{"name": "a", "load_kw": "load", "pv_kw": 1}, {"name": "b", "load_kw": 0}]
    site = fine_site(tmp_path, 20, HOB, microgrid=microgrids, link=[LINK], tariff=TARIFF)
    statements = shares(whole(site), Workers()).to_dict()["statements"]
    assert [row["alone"] for row in statements] == pytest.approx([2 / 3, 0, 0], abs=1e-4)


def test_after_an_open_end_stored_energy_is_worth_what_it_is_to_foresight(tmp_path):
    """The rule spends its opening 5 kWh on a load at a flat price, which saves nothing."""
    span = choose_span(load_site(write_site(tmp_path)), START, 1)
    document = backtest(span, "persistence", Workers()).to_dict()
    rule = next(row for row in document["comparison"] if row["key"] == "self_consumption")
    assert (rule["stored_at_end_kwh"], rule["settlement"]) == pytest.approx((0, 5 * 0.3), abs=1e-4)
    assert rule["cost"] == pytest.approx(document["idle"], abs=1e-4)
    assert document["objective"] == pytest.approx(document["idle"], abs=1e-4)


@pytest.mark.parametrize("demand_charge", [0, 3])
def test_a_long_span_is_settled_as_if_all_of_it_were_planned_again(tmp_path, demand_charge):
    rng = np.random.default_rng(0)
    columns = {key: rng.uniform(0, top, 144).round(3) for key, top in {"price": 0.5, "load": 6}.items()}
    house = {"name": "house", "load_kw": "load", "pv_kw": 3.2, "battery": battery(charge_efficiency=0.9)}
    tariff = {"import_price": "price", "demand_charge_per_kw": demand_charge}
    span = Span(load_site(write_site(tmp_path, columns, microgrid=[house], tariff=tariff)), START, 144)
    best, rule = optimum(span).run, self_consumption(span, closed_end=False)
    soc = rule.stored_kwh[0, -1] / 10
    alike = optimum(span.on(with_batteries(span.site, lambda _: {"final_soc": (soc, soc)}))).run
    assert alike.stored_kwh[0, -1] == pytest.approx(10 * soc, abs=1e-3) != 5
    idle = rule.tally.idle_cost
    kept = saving_kept(idle, Settlement(span, best).settled(rule).cost, best.cost)
    assert kept == pytest.approx(1 - (rule.tally.cost - alike.tally.cost) / (idle - best.cost), abs=1e-3)


@pytest.mark.parametrize(("published_at", "stored_kwh"), [("13:00", 10), ("23:30", 0)])
def test_the_controller_cannot_act_on_a_price_before_it_is_published(tmp_path, published_at, stored_kwh):
    """The second day is expensive. Unless that is out by the evening before, nothing is stored for it."""
    site = load_site(
        write_site(
            tmp_path,
            {"price": [0.1] * 24 + [0.9] * 24},
            tariff={"import_price": "spot"},
            signal={"spot": {"file": "series.csv", "unit": "EUR/kWh", "published_at": published_at}},
            microgrid=[
                {"name": "house", "load_kw": 5, "battery": battery(initial_soc=0, charge_efficiency=0.9)}
            ],
        )
    )
    span = Span(site, START + timedelta(hours=20), 7)
    for run in (controlled(span, "perfect"), controlled(alone(span), "perfect")):
        assert run.stored_kwh[0, 3] == pytest.approx(stored_kwh, abs=0.01)
        assert run.tally.idle_cost == pytest.approx(5 * (4 * 0.1 + 3 * 0.9))


def test_alone_keeps_the_export_price_of_a_substation_in_every_period(tmp_path):
    periods = [
        {"start": "01:00", "end": "03:00", "export_price": 0.02},
        {"start": "02:00", "end": "04:00", "import_price": 0.5},
    ]
    tariff = {"import_price": 0.3, "import_fee": 0.1, "metered_at": "substation", "period": periods}
    truth = alone(Span(load_site(write_site(tmp_path, tariff=tariff)), START, 4)).truth
    assert truth.export_price == pytest.approx([0.3, 0.02, 0.02, 0.5])
    assert truth.import_price == pytest.approx([0.4, 0.4, 0.6, 0.6])
