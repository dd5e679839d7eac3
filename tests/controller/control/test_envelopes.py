"""Any powers within the operating envelopes hold every limit, on a power flow that had no part in them."""

import itertools
from dataclasses import replace
from statistics import NormalDist

import numpy as np
import pytest

import controller
from controller.control.envelopes.allocation import FeederEnvelopes
from controller.control.envelopes.document import slots_document
from controller.control.envelopes.points import planned_points
from controller.control.envelopes.verification import Verifier
from gridmodel.feeder import phase_shares
from gridmodel.mpc import Sigmas, State
from tests.phases import one_cable, random_site
from tests.sites import battery

BAND = {"rated": True, "v_min_pu": 0.96, "v_max_pu": 1.03}
FORMS = {"balanced": {"phases": 1}, "three_phase": {}, "unbalance": {"max_unbalance_pu": 0.005}}
TURNS = np.exp(-2j * np.pi / 3 * np.arange(3))


def past_limits(site, grid_kva, shapes):
    """(K,): the worst excess in units of 0.00002 pu or 0.02 A, by a fixed point on dense matrices."""
    feeder, band = site.feeder, site.feeder.settings
    path = np.eye(len(feeder.buses))  # the branches on the way to each bus
    for bus, above in enumerate(feeder.parent[1:], 1):
        path[bus] += path[above]
    z1 = feeder.r_ohm + 1j * feeder.x_ohm
    z0 = feeder.zero_sequence_ohm if band.phases == 3 else z1
    va = np.zeros((len(grid_kva), len(path), 3), dtype=complex)
    own_kva = (feeder.p_kw + 1j * feeder.q_kvar) * shapes[feeder.shape_of]
    meters = zip(site.bus_of, grid_kva.T, phase_shares(m.phase for m in site.microgrids).T, strict=True)
    for bus, kva, shares in (*meters, *zip(feeder.load_bus, own_kva, feeder.load_shares.T, strict=True)):
        va[:, bus] += 1000 * np.outer(kva, shares if band.phases == 3 else np.full(3, 1 / 3))
    nominal = 1000 * band.nominal_kv / 3**0.5
    volts = source = band.substation_pu * nominal * TURNS
    for _ in range(25):
        amps = path.T @ (va / volts).conj()
        volts = source - path @ (z1[:, None] * amps + ((z0 - z1) * amps.mean(axis=2))[..., None])
    pu, unbalance = np.abs(volts) / nominal, np.abs(volts @ TURNS / (volts @ TURNS.conj()))
    by_pu = np.maximum(band.v_min_pu - pu, pu - band.v_max_pu).max(axis=(1, 2))
    by_pu = np.maximum(by_pu, unbalance.max(axis=1) - (band.max_unbalance_pu or np.inf))
    return np.maximum(by_pu / 2e-5, (np.abs(amps) - feeder.max_amps[:, None]).max(axis=(1, 2)) / 0.02)


def published(site, point):
    """The ends (2, N) and the reactive power (N,), as a reader of the messages has them."""
    envelope = FeederEnvelopes(site).envelope(point)
    slots = [slots_document(site, [envelope], name)[0] for name in site.index]
    ends_kw = np.array([[s["grid_min_kw"], s["grid_max_kw"]] for s in slots], dtype=float).T
    return ends_kw, np.array([s["reactive_kvar"] + s["load_kvar"] for s in slots]), slots


def mixes(ends_kw, dice):
    corners = np.array(list(itertools.product(*ends_kw.T)))
    return np.vstack([corners, dice.uniform(*ends_kw, (30, ends_kw.shape[1]))])


def first_point(site, state=None):
    return planned_points(site, state or State.initial(site), controller.plan(site), slice(1))[0]


def random_point(folder, seed, form):
    """A site, and meters somewhere within its limits: for every third seed, right at one."""
    site = random_site(folder, seed, **BAND, **FORMS["three_phase" if form == "balanced" else form])
    if form == "balanced":
        settings = site.feeder.settings.model_copy(update=FORMS[form])
        site = replace(site, feeder=replace(site.feeder, settings=settings))
    dice, point = np.random.default_rng(seed), first_point(site)
    steps_kw = np.linspace(0, 1, 200)[:, None] * dice.normal(0, 25, 7)
    point = replace(point, reactive_kvar=dice.uniform(-0.5, 0.5, 7))
    holds = past_limits(site, steps_kw + 1j * point.grid_kva.imag, point.forecast.shapes[:, 0]) <= 0
    last = int(np.append(holds, False).argmin()) - 1
    return site, replace(point, grid_kw=steps_kw[max(last, 0) // (1 + seed % 3)]), dice, bool(holds[0])


@pytest.mark.parametrize("form", FORMS)
def test_any_powers_within_the_ranges_hold_every_limit_and_wider_ranges_do_not(tmp_path, form):
    widened = []
    for seed in range(12):
        site, point, dice, is_safe = random_point(tmp_path / str(seed), seed, form)
        ends_kw, kvar, slots = published(site, point)
        if not is_safe:
            assert all(slot["grid_min_kw"] is None and " is past " in slot["reason"] for slot in slots)
            continue
        shapes = point.forecast.shapes[:, 0]
        assert (ends_kw[0] - 1e-4 <= point.grid_kw).all() and (point.grid_kw <= ends_kw[1] + 1e-4).all()
        assert past_limits(site, mixes(ends_kw, dice) + 1j * kvar, shapes).max() <= 1, seed
        wider_kw = point.grid_kw + 1.25 * (ends_kw - point.grid_kw)
        widened.append(past_limits(site, mixes(wider_kw, dice) + 1j * kvar, shapes).max())
    assert len(widened) >= 8 and np.mean(np.array(widened) > 1) >= 0.75


@pytest.mark.parametrize("form", FORMS)
def test_ranges_that_are_far_too_wide_are_shrunk_until_they_hold(tmp_path, form):
    site, point, dice, _ = random_point(tmp_path, 2, form)
    room_kw = np.full((2, 7), 60.0)
    room_kw = Verifier(site).verified_kw(point, room_kw, room_kw, np.zeros((0, 7)))
    grid_kva = mixes(point.grid_kw + room_kw * [[-1], [1]], dice) + 1j * point.grid_kva.imag
    assert past_limits(site, grid_kva, point.forecast.shapes[:, 0]).max() <= 1 and room_kw.min() > 0.1


@pytest.mark.parametrize("errs", ["another load", "a silent microgrid"])
def test_the_ranges_keep_the_forecasts_margin_for_what_they_do_not_bind(tmp_path, errs):
    homes = {"a": {"battery": battery()}, "b": {"battery": battery()}, "c": {"load_kw": 2}}
    site = one_cable(tmp_path, homes, buses=[("1", 2, 0, "a")], feeder={"v_min_pu": 0.94, "v_max_pu": 1.06})
    point = first_point(site, replace(State.initial(site), controllable=np.array([True, True, False])))
    z, silent = NormalDist().inv_cdf(1 - site.forecast.risk), errs == "a silent microgrid"
    sigmas = Sigmas(np.full((3, 1), 1.0 * silent), np.zeros((3, 1)), np.full((1, 1), 0.4 * (not silent)))
    worst = []
    for forecast in point.forecast, replace(point.forecast, sigmas=sigmas):
        ends_kw, kvar, slots = published(site, replace(point, forecast=forecast))
        assert slots[2]["grid_max_kw"] is None and "no fresh telemetry" in slots[2]["reason"]
        ends_kw[:, 2] = 2 + z * silent * np.array([-1, 1])
        grid_kva = mixes(ends_kw, np.random.default_rng(0)) + 1j * kvar
        shapes = 1 + z * sigmas.shapes * [[-1], [1]]
        worst.append(max(past_limits(site, grid_kva, each).max() for each in shapes))
    assert worst[1] <= 1 < worst[0]


def test_a_range_stays_within_its_meters_limits_and_leads_a_meter_that_is_past_them_back(tmp_path):
    own = {
        "a": {"max_import_kw": 2, "max_export_kw": 0, "load_kw": 1},
        "b": {"max_import_kw": 1, "load_kw": 3},
    }
    site = one_cable(tmp_path, own | {"c": {"off_grid": True, "battery": battery()}})
    point = first_point(site)
    a, b, c = published(site, replace(point, size_kw=np.array([5, 0.1, 0])))[2]
    assert (a["grid_min_kw"], a["grid_max_kw"], a["reason"]) == (0, 2, None)
    assert (b["grid_kw"], b["grid_max_kw"], b["reason"]) == (3, 1, None)
    _, b, _ = published(site, replace(point, size_kw=np.array([5, 0.001, 0])))[2]  # it cannot get that far
    assert (b["grid_min_kw"], b["reason"]) == (None, "its meter is past its own limit")
    assert (c["grid_min_kw"], c["reason"]) == (None, "it runs with no grid")


def test_a_feeder_that_is_past_a_limit_whatever_the_meters_do_has_no_ranges(tmp_path):
    site = one_cable(tmp_path, {"a": {"battery": battery(max_discharge_kw=1)}}, buses=[("1", 12, 0, "a")])
    ends_kw, _, (slot,) = published(site, first_point(site))
    assert np.isnan(ends_kw).all() and "bus 1 phase a is past v_min_pu" in slot["reason"]


def test_a_home_that_is_planned_to_charge_may_also_idle_and_its_neighbour_may_boil_a_kettle(tmp_path):
    """By size alone, the small home would get a tenth of what the large one does."""
    site = one_cable(tmp_path, {name: {"battery": battery()} for name in "abc"})
    point = replace(first_point(site), grid_kw=np.array([3.0, 0.2, 0.2]), size_kw=np.array([1.0, 1.0, 10.0]))
    ends_kw, kvar, _ = published(site, point)
    assert (ends_kw[0] <= 0).all() and (ends_kw[1] >= 2).all()
    grid_kva = mixes(ends_kw, np.random.default_rng(0)) + 1j * kvar
    assert past_limits(site, grid_kva, point.forecast.shapes[:, 0]).max() <= 1


def test_the_fast_loops_band_stays_inside_its_range(tmp_path):
    site = one_cable(tmp_path, {name: {"battery": battery()} for name in "ab"})
    point = replace(first_point(site), grid_kw=np.zeros(2), band_kw=np.zeros((2, 2)))
    banded = replace(point, band_kw=np.array([[-6.0, 0], [0, 0]]))
    assert published(site, banded)[0][0, 0] <= -6 < published(site, point)[0][0, 0]


def test_a_device_that_takes_all_of_each_new_range_is_never_led_past_a_limit(tmp_path):
    site = one_cable(tmp_path, {name: {"battery": battery()} for name in "abc"})
    point = first_point(site)
    for _ in range(8):
        ends_kw, kvar, _ = published(site, replace(point, band_kw=np.array([point.grid_kw] * 2)))
        grid_kva = mixes(ends_kw, np.random.default_rng(0)) + 1j * kvar
        assert past_limits(site, grid_kva, point.forecast.shapes[:, 0]).max() <= 1
        point = replace(point, grid_kw=np.array([ends_kw[1, 0], *point.grid_kw[1:]]))
