from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from gridmodel import InputError, Telemetry, load_site
from simulator.outcome import Tally
from simulator.plant import Plant
from tests.simulator.small_sites import HOUR, LINK, house, laterals, lease, on_feeder, pair
from tests.sites import START, battery, write_site


def test_batteries_lose_energy_both_ways(tmp_path):
    plant = Plant(house(tmp_path, battery=battery(charge_efficiency=0.9, discharge_efficiency=0.8)), START)
    plant.apply("house", lease(2))
    charging = plant.advance(START + HOUR)
    plant.apply("house", lease(-2, at=plant.time))
    discharging = plant.advance(START + 2 * HOUR)
    assert [charging.stored_kwh.item(), discharging.stored_kwh.item()] == pytest.approx([6.8, 4.3])
    assert [o.flows.battery_loss_kw.item() for o in (charging, discharging)] == pytest.approx([0.2, 0.5])
    assert (charging.costs.total, charging.idle_costs.total) == pytest.approx((0.9, 0.3))


def test_a_battery_saturates_at_its_rating_and_when_full(tmp_path):
    plant = Plant(house(tmp_path, battery=battery(initial_soc=0.8)), START)
    plant.apply("house", lease(50, length=2 * HOUR))
    assert plant.telemetry()["house"].battery_kw == 5
    assert plant.advance(START + HOUR).flows.battery_kw.item() == pytest.approx(2)
    full = plant.telemetry()["house"]
    assert (full.soc, full.battery_kw) == (1, 0)


def test_a_lease_ends_within_a_span_and_the_device_rests(tmp_path):
    plant = Plant(house(tmp_path, pv_kw=10), START)
    plant.apply("house", lease(4, length=HOUR / 4, renewable_limit_kw=2))
    assert (plant.telemetry()["house"].renewable_kw, plant.telemetry()["house"].grid_kw) == (2, 3)
    outcome = plant.advance(START + HOUR)
    assert outcome.hours.tolist() == [0.25, 0.75]
    assert outcome.curtail_kw.tolist() == [[8, 0]]
    assert plant.stored_kwh == pytest.approx([6])
    assert (outcome.means().renewable_kw.item(), outcome.means().curtailed.item()) == (8, True)


@pytest.mark.parametrize(
    ("setpoint", "reason"),
    [
        (lease(-1, length=timedelta(0)), "expired"),
        (lease(-1, at=START - HOUR / 2), "older"),
        (lease(np.nan), "not finite"),
        (lease(-1, renewable_limit_kw=-1), "negative"),
        (lease(-1, links={"x-y": 1}), 'no link "x-y"'),
    ],
)
def test_a_refused_setpoint_leaves_the_lease_in_force(tmp_path, setpoint, reason):
    plant = Plant(house(tmp_path), START)
    assert plant.apply("house", lease(1)).accepted
    ack = plant.apply("house", setpoint)
    assert not ack.accepted
    assert reason in ack.reason
    assert plant.telemetry()["house"].battery_kw == 1


@pytest.mark.parametrize(
    ("at_a", "at_b", "grid_kw"),
    [
        (10, 10, [20, 1]),
        (-10, -10, [1, 20]),
        (10, 15, [20, 1]),
        (10, -10, [10, 10]),
        (10, None, [10, 10]),
        (50, 50, [30, -6]),
    ],
)
def test_a_link_carries_what_both_ends_hold_and_the_receiver_bears_the_loss(tmp_path, at_a, at_b, grid_kw):
    plant = Plant(pair(tmp_path), START)
    for name, kw in (("a", at_a), ("b", at_b)):
        if kw is not None:
            plant.apply(name, lease(links={"a-b": kw}))
    flows = plant.advance(START + HOUR).flows
    assert flows.grid_kw[:, 0] == pytest.approx(grid_kw)
    assert flows.link_loss_kw.item() == pytest.approx(sum(grid_kw) - 20)


def test_the_demand_charge_is_on_slot_means_and_starts_afresh_each_month(tmp_path):
    start = datetime(2026, 1, 31, 22, tzinfo=UTC)
    site = load_site(write_site(tmp_path, tariff={"import_price": 0, "demand_charge_per_kw": 10}))
    plant = Plant(site, start)
    plant.apply("house", lease(4, at=start, length=HOUR / 2))  # 5 kW, then 1 kW
    charged = [plant.advance(start + k * HOUR).costs.total for k in (1, 2, 3)]
    assert charged == pytest.approx([30, 0, 10])
    assert plant.peak_kw == (1,)


def test_it_runs_on_long_after_its_series_have_ended(tmp_path):
    microgrids = [{"name": "house", "load_kw": "load"}]
    site = load_site(write_site(tmp_path, {"load": list(range(24))}, microgrid=microgrids))
    later = START + timedelta(days=4000)
    assert Plant(site, later).advance(later + 300 * HOUR).load_kw[0].tolist() == [k % 24 for k in range(300)]


def test_a_real_microgrids_measured_power_moves_the_feeder_until_it_goes_stale(tmp_path):
    plant = Plant(laterals(tmp_path, 10, 10), START, real=["b"])
    plant.apply("a", lease(links={"a-b": 3}))
    plant.measure("b", Telemetry(time=START, load_kw=93, grid_kw=90, links={"a-b": 3}))
    assert list(plant.telemetry()) == ["a"]
    outcome = plant.advance(START + timedelta(seconds=60))
    assert outcome.voltage_pu[plant.site.feeder.index["b"]] == pytest.approx([0.9])
    assert outcome.flows.grid_kw[:, 0].tolist() == [13, 90]
    assert plant.advance(START + HOUR).flows.grid_kw[:, 0].tolist() == [10, 10]


def test_an_unknown_real_microgrid_is_refused(tmp_path):
    with pytest.raises(InputError, match='did you mean "house"'):
        Plant(house(tmp_path), START, real=["hose"])


@pytest.mark.parametrize(
    ("a_kw", "changes", "preventable"),
    [
        (52, {"link_kw": 0}, True),  # the battery's 5 kW reach 47.5
        (53, {"link_kw": 0}, False),
        (52, {"link_kw": 0, "a": {"battery": battery(initial_soc=0.1)}}, False),
        (72, {}, True),  # and the link's 20 kW
        (73, {}, False),
        (72, {"b": {"max_import_kw": 20}}, False),
        (72, {"b": {"load_kw": 45}}, False),  # b's own voltage has too little room
    ],
)
def test_a_violation_tells_whether_the_microgrids_could_have_prevented_it(
    tmp_path, a_kw, changes, preventable
):
    [violation] = Plant(laterals(tmp_path, a_kw, 10, **changes), START).advance(START + HOUR).violations
    assert (violation.limit, violation.where, violation.preventable) == ("v_min_pu", "bus a", preventable)


@pytest.mark.parametrize(("a_kw", "preventable"), [(53.9, True), (54.1, False)])
def test_hindsight_finds_the_best_use_of_a_lossy_link(tmp_path, a_kw, preventable):
    """A scan over the flow T, with b drawing its load - T + T^2 / 100, holds 0.95 pu up to 53.99 kW."""
    microgrids = [{"name": "a", "bus": "a", "load_kw": 0}, {"name": "b", "bus": "b", "load_kw": a_kw}]
    link = [LINK | {"max_kw": 50}]
    site = on_feeder(tmp_path, [("sub", "a", 0.5, 0), ("a", "b", 0.5, 0)], microgrids, link=link)
    [violation] = Plant(site, START).advance(START + HOUR).violations
    assert violation.preventable == preventable


def test_a_violation_that_a_setpoint_causes_is_preventable_beside_one_that_is_not(tmp_path):
    plant = Plant(laterals(tmp_path, 90, 45), START)
    plant.apply("b", lease(5))
    assert [violation.preventable for violation in plant.advance(START + HOUR).violations] == [True]


def test_leaving_the_soc_band_is_a_violation_and_resting_outside_it_is_not(tmp_path):
    plant = Plant(house(tmp_path, battery=battery(min_soc=0.4)), START)
    plant.apply("house", lease(-2))
    [violation] = plant.advance(START + HOUR).violations
    assert (violation.limit, violation.amount) == ("min_soc", pytest.approx(1))
    assert not plant.advance(START + 2 * HOUR).violations


def test_a_feeder_that_collapses_is_a_violation_with_a_finite_bill(tmp_path):
    plant = Plant(laterals(tmp_path, 300, 10), START)
    assert plant.telemetry()["a"].voltage_pu is None
    outcome = plant.advance(START + HOUR)
    assert [(v.limit, v.preventable) for v in outcome.violations] == [("power_flow", False)]
    assert outcome.costs.total == pytest.approx(93)


def test_a_tally_counts_a_slot_once_however_many_steps_it_has(tmp_path):
    site = house(tmp_path, max_import_kw=2)
    plant, tally = Plant(site, START), Tally(site)
    plant.apply("house", lease(2))
    for quarter in range(1, 9):
        tally.add(plant.advance(START + quarter * HOUR / 4))
    assert (tally.slots, tally.violations, tally.preventable_violations, tally.idle_violations) == (
        2,
        1,
        1,
        0,
    )
    assert (tally.cost, tally.idle_cost) == pytest.approx((1.2, 0.6))
