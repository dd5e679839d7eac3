"""The range that the operator gives each meter, and the export cap that stands without an agreement."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from controller.control.decision import Decision, FallbackLevel, OperatorCommands
from controller.control.fallback import FallbackChain
from controller.control.policy import planned_policy
from controller.distributed.admm.encoding import decode, encode
from controller.distributed.admm.messages import FRACTIONS, OPERATOR, Message, Room, RoundMessage
from controller.distributed.admm.microgrid import MicrogridParty
from controller.distributed.admm.planner import AdmmPlanner
from controller.distributed.admm.views import View, microgrid_site, microgrid_view
from controller.distributed.agent.envelope import Envelope, EnvelopedModel
from controller.distributed.transport.party import load_party
from controller.planning.network import make_network
from controller.planning.result import PlanningError
from forecasting.forecasters import make_forecaster
from gridmodel import Telemetry
from gridmodel.mpc import Snapshot, State
from simulator.gate import Bands, Command, Gate
from simulator.inputs import Surroundings
from simulator.outcome import Outcome
from simulator.physics import Physics
from tests.simulator.small_sites import on_feeder, write_rows
from tests.sites import START, battery
from tests.variants import first_problem, variant

CONTROL = {"slot_minutes": 60, "horizon_hours": 3, "solve_seconds": 200}
OWN_METERS = {"import_price": 0.3, "export_price": 0.05, "metered_at": "microgrid"}


def stepping_site(folder, ohms, columns, cells, **tariff):
    """Each microgrid is behind a line of its own, and its load has a row for each 20 minutes."""
    write_rows(folder / "series.csv", 20, columns)
    microgrids = [{"name": n, "bus": n, "load_kw": n, "battery": battery(**cells)} for n in ohms]
    branches = [("sub", name, ohm, 0) for name, ohm in ohms.items()]
    series = {"file": "series.csv", "start": START}
    return on_feeder(folder, branches, microgrids, control=CONTROL, series=series, tariff=OWN_METERS | tariff)


async def metered(group):
    """What the plant did in the next slot."""
    pieces = []
    group.plant.service.listen(pieces.append)
    decisions, _ = await group.slot()
    return Outcome.joined(list(pieces)), decisions


async def test_an_agent_follows_its_meter_to_zero_and_stops_at_its_range(tmp_path, agents):
    """Both serve their load, and then charge in a cheap hour. 9.5 kW brings `weak` to 0.95 pu."""
    load_kw = [1, 4, 1, 1, 5, 1] + [5] * 6
    columns = {"strong": load_kw, "weak": load_kw, "price": [0.3] * 3 + [0.1] * 3 + [0.3] * 6}
    cells = {"initial_soc": 0.2, "final_soc": [0, 1], "capacity_kwh": 20}
    site = stepping_site(tmp_path, {"strong": 0.5, "weak": 5}, columns, cells, import_price="price")
    async with agents(site) as group:
        serving, _ = await metered(group)
        charging, decisions = await metered(group)
    assert serving.flows.grid_kw == pytest.approx(0, abs=0.02)
    assert serving.flows.battery_kw[0] == pytest.approx([-1, -4, -1], abs=0.02)
    assert charging.flows.grid_kw == pytest.approx(np.array([[6, 10, 6], [6, 8, 6]]), abs=0.02)
    assert {(each.rung, each.rejected) for each in decisions.values()} == {("plan", 0)}
    assert group.plant.tally.violations == 0


async def test_agents_behind_one_meter_do_not_work_against_each_other(tmp_path, agents):
    """The plan holds the shared meter at zero. Then a's load rises, and after that turns to a surplus."""
    columns = {"a": [2, 4, -1] + [2] * 6, "b": [2] * 9}
    cells = {"final_soc": [0, 1], "wear_cost_per_kwh": 0.15, "initial_soc": 0.9}
    site = stepping_site(tmp_path, {"a": 1, "b": 1}, columns, cells, metered_at="substation")
    async with agents(site) as group:
        outcome, _ = await metered(group)
    a_kw, b_kw = outcome.flows.battery_kw
    assert outcome.flows.substation_kw[:2] == pytest.approx(0, abs=0.05)
    assert a_kw[1] == pytest.approx(a_kw[0] - 2, abs=0.02)
    assert b_kw == pytest.approx([-2] * 3, abs=0.1)
    assert a_kw[2] == pytest.approx(0, abs=1e-3)  # it does not store what b's battery gives


@pytest.mark.slow
async def test_without_the_operator_agents_keep_to_export_caps_agreed_beforehand(
    tmp_path, agents, monkeypatch
):
    monkeypatch.setattr("controller.distributed.agent.negotiators.HEARTBEAT_SECONDS", 0.05)
    site = variant(tmp_path / "site", "overvoltage", hours=1, from_hour=11, control={"solve_seconds": 200})
    async with agents(site, without=[OPERATOR]) as group:
        never_heard, _ = await metered(group)
        await group.start(OPERATOR)
        agreed, _ = await metered(group)
        await group.kill(OPERATOR)
        await group.stop("mg2")
        await group.start("mg2")
        restarted, decisions = await metered(group)
        past_the_horizon, _ = await metered(group)
    for outcome in never_heard, agreed, restarted, past_the_horizon:
        assert outcome.broken_when_idle
        assert outcome.voltage_pu.max() <= 1.04
    cap_kw = load_party(tmp_path / "parties" / "mg2").standing_export_kw
    assert cap_kw > 200
    assert never_heard.flows.grid_kw == pytest.approx(-cap_kw)
    assert past_the_horizon.flows.grid_kw == pytest.approx(-cap_kw)
    assert agreed.flows.grid_kw.sum() < -2 * 3 * cap_kw  # an agreement lifts the caps
    # The others still use more than their caps, so mg2 must remember that its own range is tighter.
    assert [each.rung for each in decisions.values()] == ["last_plan", "last_plan", "rule"]
    assert restarted.flows.grid_kw[0] < -cap_kw < 0.8 * -cap_kw < restarted.flows.grid_kw[1]


def negotiated(site, forecast=None, tamper=lambda message: message, **options):
    """Each microgrid's agreement, with every message sent through the wire format."""
    state, recorded = first_problem(site)
    negotiation = AdmmPlanner(site, **options).convene(state, forecast or recorded, ranges=True)
    while not negotiation.operator.done:
        said = {name: party.speak() for name, party in negotiation.parties.items()}
        for name, party in negotiation.parties.items():
            words = {
                peer: encode(RoundMessage(slot=0, session=0, message=tamper(each[name])))
                for peer, each in said.items()
                if name in each
            }
            party.hear({peer: decode(word).message for peer, word in words.items()})
    return [party.agreement for party in negotiation.microgrids.values()]


@pytest.mark.parametrize(
    ("name", "hour", "rounds"), [("feeder34", 12, 300), ("overvoltage", 4, 300), ("overvoltage", 5, 7)]
)
def test_every_mix_of_the_ranges_ends_holds_the_feeders_limits(tmp_path, name, hour, rounds):
    site = variant(tmp_path, name, hours=2, from_hour=hour)
    forecast, settings = first_problem(site)[1], site.feeder.settings
    agreements, nearest_pu = negotiated(site, max_rounds=rounds), []
    for t in range(agreements[0].ruling.safe_slots):
        ends_kw = [
            a.evaluation.grid_kw[0, t] + np.array([-a.ruling.room.down_kw[t], a.ruling.room.up_kw[t]])
            for a in agreements
        ]
        mixes_kw = np.array(list(itertools.product(*ends_kw)))
        voltage_pu = Physics(site).feeder(Surroundings.of(forecast, t), mixes_kw).voltage_pu
        nearest_pu.append(min(voltage_pu.min() - settings.v_min_pu, settings.v_max_pu - voltage_pu.max()))
    assert -1e-5 <= min(nearest_pu) < 0.01  # and the room is not wasted


def test_the_ranges_leave_the_forecasts_margin(tmp_path):
    site = variant(tmp_path, hours=1, from_hour=11, forecast={"load_sigma": 0.05})
    sure = first_problem(site)[1]
    wary = replace(
        sure, sigmas=make_forecaster(site, "noisy").forecast(Snapshot(site.start), sure.slots).sigmas
    )
    margin_pu = make_network(site).margins(wary)["pu"][:, 1]

    def spare_pu(forecast):
        highest_kw = [a.evaluation.grid_kw[0, 1] + a.ruling.room.up_kw[1] for a in negotiated(site, forecast)]
        voltage_pu = Physics(site).feeder(Surroundings.of(sure, 1), np.array([highest_kw])).voltage_pu
        return (voltage_pu - margin_pu).min() - site.feeder.settings.v_min_pu

    assert spare_pu(sure) < 0 <= spare_pu(wary)


def test_a_range_is_too_coarse_to_show_a_small_change_in_a_neighbours_load(tmp_path):
    site = variant(tmp_path, hours=1, from_hour=11)
    forecast = first_problem(site)[1]
    busier = replace(forecast, load_kw=forecast.load_kw * [[1], [1.01], [1]])
    before, after = (Message(round=1, ruling=negotiated(site, each)[0].ruling) for each in (forecast, busier))
    assert before.ruling.room.up_kw.all()
    assert encode(RoundMessage(slot=0, session=0, message=before)) == encode(
        RoundMessage(slot=0, session=0, message=after)
    )


def house(folder, **keys):
    microgrids = [{"name": "house", "bus": "a", **keys}]
    site = on_feeder(folder, [("sub", "a", 5, 0)], microgrids, control=CONTROL, tariff=OWN_METERS)
    return replace(site, start=START)


@pytest.fixture
def sunny(tmp_path):
    """Its plan serves 1 kW from the battery, for a meter of zero."""
    return house(tmp_path, load_kw=2, pv_kw=1, battery=battery(final_soc=[0, 1], wear_cost_per_kwh=0.1))


def with_ruling(**changes):
    return lambda m: m.model_copy(update={"ruling": m.ruling.model_copy(update=changes)}) if m.final else m


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"room": Room(down_kw=np.ones(3), up_kw=-np.ones(3))}, "range for the meter is implausible"),
        ({"room": Room(down_kw=np.full(3, 1e12), up_kw=np.ones(3))}, "range for the meter is implausible"),
        ({"room": Room(down_kw=np.ones(2), up_kw=np.ones(3))}, "does not cover the agreed slots"),
        (
            {"room": Room(down_kw=np.ones(4), up_kw=np.ones(4)), "safe_slots": 4},
            "does not cover the agreed slots",
        ),
        ({"standing_export_kw": -1.0}, "export cap is implausible"),
    ],
)
def test_an_implausible_range_is_refused(sunny, changes, reason):
    with pytest.raises(PlanningError, match=f"the operator is refused: .*{reason}"):
        negotiated(sunny, tamper=with_ruling(**changes))


def agreed_model(site, path, on_file_kw=None, **changes):
    own, (agreement,) = microgrid_site(site, "house"), negotiated(site, tamper=with_ruling(**changes))
    envelope = Envelope(own, on_file_kw, lambda: path)
    envelope.agree(agreement)
    return own, EnvelopedModel(own, envelope), agreement


def reading(load_kw=2.0, **changes):
    return Snapshot(
        START, {"house": Telemetry(time=START, soc=0.5, load_kw=load_kw, renewable_kw=1.0)}, **changes
    )


@pytest.mark.parametrize(
    ("battery_kw", "limit_kw", "band_kw", "refusal"),
    [
        (1, 5, None, None),
        (1.1, 5, None, "would show 2.1 kW, and the feeder's operator has agreed to -2 to 2 kW"),
        (-3.1, 0.5, None, None),
        (-4.1, 0, None, "would show -2.1 kW"),
        (0, 4, None, None),
        (0, 4.1, None, "at the end of its range, the meter of house would show -2.1 kW"),
        (0, np.inf, None, "at the end of its range, the meter of house would have no bound"),
        (0, 4, (-2, 2), None),
        (0, 4, (-2, 2.1), "at the end of its range, the meter of house would show 2.1 kW"),
        (0, 4, (-2, np.inf), "at the end of its range, the meter of house would have no bound"),
    ],
)
def test_the_gate_holds_all_that_a_command_permits_to_the_range(
    sunny, tmp_path, battery_kw, limit_kw, band_kw, refusal
):
    own, model, agreement = agreed_model(
        sunny, tmp_path / "kept", room=Room(down_kw=np.full(3, 2.0), up_kw=np.full(3, 2.0))
    )
    bands = band_kw and Bands(np.ones(1, dtype=bool), np.array([band_kw]).T, np.array([[-1.0], [1.0]]))
    command = Command(np.array([battery_kw], float), np.array([limit_kw], float), np.zeros(0), bands)
    seen = reading(curtailed=frozenset({"house"}))
    reasons = Gate(own, model).check(seen, State.initial(own), agreement.forecast, command).verdict.reasons
    assert [refusal in text for text in reasons] == [True] * bool(refusal)


@pytest.mark.parametrize(
    ("changes", "battery_kw"), [({}, -4), ({"room": None, "standing_export_kw": None}, -1)]
)
def test_under_an_operator_that_gives_no_range_an_agent_holds_the_agreed_power(
    sunny, tmp_path, changes, battery_kw
):
    own, model, agreement = agreed_model(sunny, tmp_path / "kept", **changes)
    fallback, state = FallbackChain(own, model), State.initial(own)
    plan = agreement.evaluation.plan("admm", 1, agreement.local_price)
    tried = fallback.attempt(
        Decision(reading(), state, plan.forecast, FallbackLevel.RELEASE), FallbackLevel.PLAN, plan.step()
    )
    chosen = fallback.engaged(tried, planned_policy(own, state, plan, 0))
    tracked = fallback.renew(chosen, reading(load_kw=5.0), OperatorCommands(), hours=0.02)
    assert (tracked.rung, tracked.rejected) == ("plan", 0)
    assert tracked.step.battery_kw == pytest.approx([battery_kw], abs=0.01)


def test_an_old_plan_is_cut_back_to_its_range_and_not_dropped(sunny, tmp_path):
    own, model, agreement = agreed_model(
        sunny, tmp_path / "kept", room=Room(down_kw=np.full(3, 0.25), up_kw=np.zeros(3))
    )
    plan = agreement.evaluation.plan("admm", 1, agreement.local_price)
    decision = FallbackChain(own, model).without_forecast(reading(load_kw=1.5), plan, "no forecast")
    assert (decision.rung, decision.rejected) == ("last_plan", 0)
    assert -0.26 <= decision.verdict.grid_kw[0] <= 0.01


def test_the_newest_export_cap_outlasts_a_restart(sunny, tmp_path, caplog):
    path = tmp_path / "kept"
    own, *_ = agreed_model(sunny, path, on_file_kw=7.0, standing_export_kw=3.0)
    assert Envelope(own, 7.0, lambda: path).standing_export_kw == 3
    assert Envelope(own, 5.0, lambda: path).standing_export_kw == 5  # the party file has changed since
    path.write_text(path.read_text()[:-9])
    assert Envelope(own, 7.0, lambda: path).standing_export_kw == 7
    assert f"{path}: it is damaged" in caplog.text


def test_in_a_retreat_the_safe_default_keeps_to_the_export_cap(tmp_path):
    site = house(tmp_path, load_kw=0, pv_kw=20)
    negotiation = AdmmPlanner(site).convene(*first_problem(site), ranges=True)
    view = microgrid_view(microgrid_site(site, "house"), View(site, *first_problem(site)))
    party = MicrogridParty(view, True, None, standing_export_kw=8.0)
    negotiation.parties["house"] = party
    negotiation.operator.hold_at_default()
    negotiation.run()
    assert party.agreement.ruling.room is None
    assert party.agreement.evaluation.grid_kw[0, 0] == pytest.approx(-8)


def test_a_step_that_is_cut_back_leaves_nothing_under_its_minimum(tmp_path):
    site = house(tmp_path, load_kw=2, pv_kw=1, battery=battery(final_soc=[0, 1], min_kw=1, initial_soc=0.3))
    room = Room(down_kw=np.zeros(3), up_kw=np.full(3, 1.5))
    _, model, agreement = agreed_model(site, tmp_path / "kept", room=room)
    step = agreement.evaluation.schedule.step(0).with_kw(battery=np.array([2.0]))
    assert agreement.evaluation.grid_kw[0, 0] == pytest.approx(0, abs=1e-3)  # which leaves 0.5 kW to charge
    assert model.cut_back(agreement.forecast, step).battery_kw == [0]


@pytest.mark.parametrize("fraction", FRACTIONS)
def test_a_retreat_leaves_nothing_under_its_minimum(tmp_path, fraction):
    site = house(tmp_path, load_kw=2, battery=battery(final_soc=[0, 1], min_kw=1.9, initial_soc=0.6))
    (agreement,) = negotiated(site, tamper=with_ruling(fraction=fraction))
    assert agreement.evaluation.schedule.battery_kw[0, 0] == pytest.approx(-2 * (fraction > 0.5), abs=0.01)
