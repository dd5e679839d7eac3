"""Both three-phase power flows against published figures and OpenDSS, and plans that rest on them."""

from dataclasses import replace

import numpy as np
import pytest

import controller
from controller.planners import make_planner
from controller.planning.network import coupling, make_network
from gridmodel import InputError, load_site
from gridmodel.mpc import Sigmas
from simulator.limits import Limits
from simulator.powerflow import plant_network
from tests.phases import one_cable, random_site
from tests.sites import CASES, START, battery, case_path
from tests.variants import first_problem

ONE = np.ones((1, 1))


def by_opendss(site, grid_kva):
    """(B, 3) in pu, and the loss in kW."""
    engine, feeder = pytest.importorskip("dss").DSS, site.feeder
    lines = ["clear", f"new circuit.c bus1=n0 basekv=0.4 pu={feeder.settings.substation_pu}"]
    lines[-1] += " r1=0 x1=1e-9 r0=0 x0=1e-9"
    for k in range(1, len(feeder.buses)):
        r1, x1, z0 = feeder.r_ohm[k] + 1e-8, feeder.x_ohm[k], feeder.zero_sequence_ohm[k] + 1e-8
        ohms = f"r1={r1} x1={x1} r0={z0.real} x0={z0.imag} c1=0 c0=0"
        lines.append(f"new line.l{k} bus1=n{feeder.parent[k]} bus2=n{k} {ohms}")
    loads = [
        (bus, phase, kva * share)
        for bus, kva, shares in zip(
            feeder.load_bus, feeder.p_kw + 1j * feeder.q_kvar, feeder.load_shares.T, strict=True
        )
        for phase, share in enumerate(shares)
    ]
    for bus, microgrid, kva in zip(site.bus_of, site.microgrids, grid_kva, strict=True):
        phases = microgrid.phase or "abc"
        loads += [(bus, "abc".index(phase), kva / len(phases)) for phase in phases]
    for k, (bus, phase, kva) in enumerate(loads):
        power = f"kw={kva.real} kvar={kva.imag} vminpu=0.5 vmaxpu=2"
        lines += [f"new load.d{k} bus1=n{bus}.{phase + 1} phases=1 kv=0.23 {power}"] * bool(kva)
    engine.Text.Commands([*lines, "set tolerance=1e-9 maxiterations=100", "solve"])
    circuit = engine.ActiveCircuit
    volts = dict(zip(circuit.AllNodeNames, circuit.AllBusVmag, strict=True))
    by_bus = [[volts[f"n{k}.{phase}"] for phase in "123"] for k in range(len(feeder.buses))]
    return np.array(by_bus) * 3**0.5 / 400, circuit.LineLosses[0]


def random_powers(seed):
    return np.random.default_rng(seed).normal(0, 5, (7, 2)) @ [1, 0.3j]


@pytest.mark.parametrize("seed", range(15))
def test_both_power_flows_agree_with_opendss_on_random_feeders(tmp_path, seed, monkeypatch):
    monkeypatch.setattr(coupling, "FEW_PORTS", 250 * (seed % 2))  # a large feeder has a sweep of its own
    monkeypatch.setattr(coupling, "FEW_BUSES", 60 if seed % 3 else 1)
    site, grid_kva = random_site(tmp_path, seed, count=40, substation_pu=1.02), random_powers(seed)
    expected_pu, loss_kw = by_opendss(site, grid_kva)
    network, plant = make_network(site), plant_network(site).solve(grid_kva[None], ONE[0])
    flow, nodes = network.solve(grid_kva[:, None], ONE), (network.kept.bus[network.bus_of], network.phase_of)
    assert np.ptp(expected_pu, axis=1).max() > 0.005
    assert plant.phase_pu[0] == pytest.approx(expected_pu, abs=1e-6)
    assert flow.voltage_pu[:, 0] == pytest.approx(expected_pu[nodes], abs=1e-6)
    extremes = [expected_pu.min(), expected_pu.max()]
    assert [flow.voltage_pu.min(), flow.voltage_pu.max()] == pytest.approx(extremes, abs=1e-6)
    assert [flow.loss_kw[0], plant.loss_kw[0]] == pytest.approx([loss_kw] * 2, abs=1e-4)
    assert flow.amps[1:, 0] == pytest.approx(plant.phase_amps[0][nodes][1:], abs=1e-4)
    assert pytest.approx(plant.meter_pu, abs=1e-6) == network.at_meters(flow.voltage_pu).T


def test_both_power_flows_give_the_published_lowest_voltage_at_minute_566():
    site, volts = load_site(case_path("lv-street")), 416 / 3**0.5
    load_kw = np.loadtxt(CASES / "lv-street" / "minute-566.csv", delimiter=",", skiprows=1, usecols=1)
    grid_kva = load_kw * (1 + 1j * site.microgrids[0].kvar_per_kw)
    lowest_pu = [
        make_network(site).solve(grid_kva[:, None], ONE).voltage_pu.min(),
        plant_network(site).solve(grid_kva[None], ONE[0]).phase_pu.min(),
    ]
    assert np.multiply(lowest_pu, volts) == pytest.approx([238.37] * 2, abs=0.02)


@pytest.mark.parametrize(("seed", "reactive"), [(0, False), (1, True), (2, False), (3, True)])
def test_sensitivities_are_the_finite_differences(tmp_path, seed, reactive, monkeypatch):
    monkeypatch.setattr(coupling, "FEW_PORTS", 250 * (seed < 2))
    monkeypatch.setattr(coupling, "FEW_BUSES", 1)
    network, grid_kva = make_network(random_site(tmp_path, seed)), random_powers(seed)[:, None]
    flow, nudge = network.solve(grid_kva, ONE), 0.005 * np.eye(7) * 1j**reactive
    more, less = (network.solve(grid_kva + by, ONE.repeat(7, 1)) for by in (nudge, -nudge))
    nodes = np.flatnonzero(flow.amps[1:, 0] > 1) + 1
    for values, sensitivity in (
        (lambda f: f.substation_kw[None], flow.import_sensitivity()),
        (lambda f: f.voltage_pu[nodes], flow.voltage_sensitivity(nodes, 0 * nodes)),
        (lambda f: f.amps[nodes], flow.current_sensitivity(nodes, 0 * nodes)),
        (lambda f: f.unbalance[nodes].imag, flow.unbalance_sensitivity(nodes, 0 * nodes, -1j)),
    ):
        slope = sensitivity.imag if reactive else sensitivity.real
        assert slope == pytest.approx((values(more) - values(less)).T / 0.01, abs=1e-3 * np.abs(slope).max())


def on_the_plant(site, plan):
    kvar = plan.forecast.load_kw.T * [m.kvar_per_kw for m in site.microgrids]
    return plant_network(site).solve(plan.grid_kw.T + 1j * kvar, plan.forecast.shapes.T)


def test_the_street_is_planned_at_the_best_known_cost_where_a_balanced_plan_breaks_the_limit():
    site = load_site(case_path("lv-street"))
    plan = controller.plan(site)
    highest_pu = on_the_plant(site, plan).phase_pu[:, 1:].max(axis=(1, 2))
    assert plan.status == "optimal" and plan.objective == pytest.approx(39.0179, abs=0.005)
    assert highest_pu.max() < 1.1 + 1e-5 and plan.highest_voltage_pu == pytest.approx(highest_pu, abs=1e-5)
    balanced = replace(site.feeder, settings=site.feeder.settings.model_copy(update={"phases": 1}))
    assert on_the_plant(site, controller.plan(replace(site, feeder=balanced))).phase_pu.max() > 1.15


SUNNY = {"a": {"pv_kw": 12}, "b": {"load_kw": 1}}
SELLS = {"import_price": 0.3, "export_price": 0.1, "metered_at": "microgrid"}


@pytest.mark.parametrize("method", ["sequential", "admm"])
@pytest.mark.parametrize(
    ("options", "key", "limit"),
    [
        ({}, "phase_pu", 1.05),
        ({"max_amps": 20}, "phase_amps", 20),
        ({"feeder": {"max_unbalance_pu": 0.005}}, "unbalance_pu", 0.005),
    ],
)
def test_one_phase_is_curtailed_to_its_limit_and_no_further(tmp_path, method, options, key, limit):
    site = one_cable(tmp_path, SUNNY, tariff=SELLS, **options)
    plan = controller.plan(site, START, method)
    reached = getattr(on_the_plant(site, plan), key).max()
    assert plan.status == "optimal" and plan.curtail_kw[0].min() > 1
    assert limit * (0.9995 if key == "phase_pu" else 0.985) < reached < limit * 1.0001


def test_a_battery_on_another_phase_lowers_a_voltage_by_discharging(tmp_path):
    homes = {"a": {"load_kw": -7}, "b": {"load_kw": 4, "battery": battery(capacity_kwh=40)}}
    site = one_cable(tmp_path, homes, tariff=SELLS, columns={"price": [0.1, 0.5]})
    plan = controller.plan(site)
    idle = plant_network(site).solve(np.array([[-7, 4 + 0j]]), ONE[0])
    assert idle.phase_pu[0, 1, 0] > 1.055 and idle.voltage_pu[0, 1] == idle.phase_pu[0, 1, 0]
    assert plan.status == "optimal" and on_the_plant(site, plan).phase_pu.max() < 1.05 + 1e-5


def test_a_limit_that_cannot_be_held_is_named_with_its_phase(tmp_path):
    site = one_cable(tmp_path, {"b": {"load_kw": 9}}, max_amps=30, feeder={"max_unbalance_pu": 0.005})
    assert {(r.limit, r.where) for r in controller.plan(site, START).relaxed} == {
        ("v_min_pu", "bus 1 phase b"),
        ("max_amps", "branch 0-1 phase b"),
        ("max_unbalance_pu", "bus 1"),
    }


def test_a_margin_covers_the_errors_of_loads_on_other_phases(tmp_path):
    site = one_cable(tmp_path, SUNNY, tariff=SELLS, columns={"price": [0.3]}, forecast={"risk": 0.025})
    state, forecast = first_problem(site)
    sigmas = Sigmas(np.array([[0.0], [1.0]]), np.zeros((2, 1)), 0 * ONE)
    plan = make_planner(site).plan(state, replace(forecast, sigmas=sigmas))
    erred = plant_network(site).solve(plan.grid_kw.T + np.array([[0, 0j], [0, 1.96]]), ONE[0])
    assert erred.phase_pu[0].max() < 1.047 and erred.phase_pu[1].max() == pytest.approx(1.05, abs=1e-3)


@pytest.mark.parametrize("seed", range(10))
def test_plans_on_random_feeders_hold_on_the_plant(tmp_path, seed):
    tight = {"v_min_pu": 0.97, "v_max_pu": 1.02, "max_unbalance_pu": 0.007}
    site = random_site(tmp_path, seed, rated=True, **tight)
    state, forecast = first_problem(replace(site, start=START))
    prices = np.array([0.1, 0.6, 0.1, 0.6])
    forecast = replace(forecast, import_price=prices, export_price=prices - 0.05)
    plan, limits = make_planner(site).plan(state, forecast), Limits(site)
    excess = limits.excess(plan.grid_kw.T, on_the_plant(site, plan))
    assert plan.status == "optimal" and plan.iterations < 20 and (excess <= limits.tolerance).all()
    assert np.abs(plan.battery_kw).max() > 1


def test_the_socp_refuses_three_phases(tmp_path):
    with pytest.raises(InputError, match="cannot state a feeder with phases = 3"):
        controller.plan(one_cable(tmp_path, SUNNY), START, "socp")
