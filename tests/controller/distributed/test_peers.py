"""Parties that fall silent or talk nonsense, and what the others make of it."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from adapters.payloads import PayloadError
from controller.distributed.admm.encoding import decode, encode
from controller.distributed.admm.messages import OPERATOR, Heartbeat, Position, RoundMessage, Stage
from controller.distributed.admm.planner import AdmmPlanner
from controller.planning.result import PlanningError
from simulator.check import PlantModel
from tests.variants import first_problem, variant


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return variant(tmp_path_factory.mktemp("site"), hours=2, from_hour=13)


def negotiate(site, tamper=lambda sender, receiver, message: message, **options):
    """Run the parties with `tamper` between them, which gives None for silence. Returns failures too."""
    negotiation, failed = AdmmPlanner(site, **options).convene(*first_problem(site)), {}
    while live := {n: p for n, p in negotiation.parties.items() if not (p.done or n in failed)}:
        said = {name: party.speak() for name, party in live.items()}
        for name, party in live.items():
            heard = {peer: tamper(peer, name, words[name]) for peer, words in said.items() if name in words}
            try:
                party.hear({peer: message for peer, message in heard.items() if message})
            except PlanningError as error:
                failed[name] = str(error)
    return negotiation, failed


def flows(site, negotiation):
    """Each link's flow as each end that agreed holds it."""
    held = {link.name: [] for link in site.links}
    for name, party in negotiation.microgrids.items():
        for link, kw in zip(
            site.links_of(name),
            party.agreement.evaluation.schedule.sent_kw if party.agreement else (),
            strict=False,
        ):
            held[link.name].append(kw)
    return held


def assert_the_rest_agreed_without_mg2(site, negotiation):
    held = flows(site, negotiation)
    assert negotiation.operator.done
    assert not np.any(held["mg1-mg2"] + held["mg2-mg3"])
    np.testing.assert_array_equal(*held["mg1-mg3"])
    assert np.abs(held["mg1-mg3"]).max() > 1


@pytest.mark.parametrize("from_round", [1, 2, 9])
def test_the_rest_converge_without_a_silent_neighbour(site, from_round):
    negotiation, failed = negotiate(site, lambda s, r, m: None if s == "mg2" and m.round >= from_round else m)
    assert list(failed) == ["mg2"]
    assert negotiation.operator.dropped == {"mg2": "it is silent"}
    assert_the_rest_agreed_without_mg2(site, negotiation)


@pytest.mark.slow
def test_a_link_lost_one_way_in_any_round_ends_with_the_same_flow_at_both_ends(site):
    rounds = negotiate(site)[0].operator.round
    for lost in (1, 5, *range(rounds - 4, rounds)):
        cut = ("mg2", "mg3", lost)
        negotiation, failed = negotiate(site, lambda s, r, m, cut=cut: None if (s, r, m.round) == cut else m)
        assert not failed
        for ends in flows(site, negotiation).values():
            np.testing.assert_array_equal(*ends)


def test_without_the_operator_no_microgrid_has_a_plan(site):
    _, failed = negotiate(site, lambda s, r, m: None if s == OPERATOR and m.round > 3 else m)
    assert [failed[name] for name in site.index] == ["the operator is silent"] * 3


IMPLAUSIBLE = {
    "not a number": lambda p: Position(kw=p.kw * np.nan, price=p.price),
    "endless price": lambda p: Position(kw=p.kw, price=p.price + np.inf),
    "a gigawatt": lambda p: Position(kw=p.kw + 1e6, price=p.price),
    "a price of a billion": lambda p: Position(kw=p.kw, price=p.price + 1e9),
    "another horizon": lambda p: Position(kw=p.kw[1:], price=p.price[1:]),
    "prices for other slots": lambda p: Position(kw=p.kw, price=p.price[1:]),
}


@pytest.mark.parametrize("fault", IMPLAUSIBLE)
@pytest.mark.parametrize("in_round", [1, 4])
def test_implausible_values_drop_their_sender(site, fault, in_round):
    def tamper(sender, receiver, message):
        faulty = sender == "mg2" and message.round == in_round
        return (
            message.model_copy(update={"position": IMPLAUSIBLE[fault](message.position)})
            if faulty
            else message
        )

    negotiation, _ = negotiate(site, tamper)
    for party in ("mg1", "mg3", OPERATOR):
        assert "silent" not in negotiation.parties[party].dropped["mg2"]
    assert_the_rest_agreed_without_mg2(site, negotiation)


@pytest.mark.parametrize("fault", ["not a number", "a price of a billion", "another horizon"])
def test_an_implausible_operator_is_refused(site, fault):
    def tamper(sender, receiver, message):
        faulty = (sender, receiver, message.round) == (OPERATOR, "mg2", 3)
        return (
            message.model_copy(update={"position": IMPLAUSIBLE[fault](message.position)})
            if faulty
            else message
        )

    negotiation, failed = negotiate(site, tamper)
    assert failed["mg2"].startswith("the operator is refused")
    assert_the_rest_agreed_without_mg2(site, negotiation)


def test_an_agreement_to_no_offer_is_refused(site):
    def tamper(sender, receiver, message):
        faulty = (sender, receiver, message.round) == (OPERATOR, "mg2", 3)
        return (
            message.model_copy(update={"ruling": message.ruling.model_copy(update={"stage": Stage.AGREED})})
            if faulty
            else message
        )

    assert "never made" in negotiate(site, tamper)[1]["mg2"]


def test_an_unfinished_offer_that_would_harm_the_feeder_is_cut_back(tmp_path):
    """Power is free for one slot, so at first every battery wants more than the voltage allows."""

    def change(document):
        document["tariff"]["period"] = [{"start": "12:00", "end": "12:30", "import_price": 0}]
        for microgrid in document["microgrid"]:
            microgrid["battery"] |= {"capacity_kwh": 2000, "max_charge_kw": 900, "initial_soc": 0.5}

    site = variant(tmp_path, hours=2, from_hour=12, change=change, objective={"feeder_loss": 0})
    state, forecast = first_problem(site)
    negotiation, failed = negotiate(site, max_rounds=6)
    assert not failed
    assert negotiation.operator.ruling.fraction < 1
    assert PlantModel(site).check(state, forecast, negotiation.plan().step()).safe
    for ends in flows(site, negotiation).values():
        np.testing.assert_array_equal(*ends)


@pytest.fixture(scope="module")
def round_messages(site):
    """Every round message of a negotiation that is cut short, so that all kinds of field occur."""
    sent = []
    negotiate(
        site,
        lambda s, r, m: sent.append((s, r, RoundMessage(slot=7, session=9, message=m))) or m,
        max_rounds=6,
    )
    return sent


def test_every_message_survives_the_wire_exactly(round_messages):
    for each in [sent for *_, sent in round_messages] + [
        Heartbeat(slot=3),
        Heartbeat(slot=3, wants=True, grid_kw=-1.5, sent_kw=0.0),
    ]:
        assert encode(decode(encode(each))) == encode(each)
    assert decode(encode(Heartbeat(slot=3, wants=True, grid_kw=-1.5, sent_kw=0.0))) == Heartbeat(
        slot=3, wants=True, grid_kw=-1.5, sent_kw=0.0
    )


# As the first release sends it, with every field whose Python name differs from its name on the wire.
RELEASED = (
    b'{"version":1,"kind":"letter","slot":7,"session":9,"message":{"round":1,'
    b'"scales":{"size_kw":32.0,"usual_price":0.5,"bend":0.125,"loss_weight":0.0},'
    b'"report":{"primal":0.0,"dual":0.0,"terms":{"warm":false,"kvar":48.0,"kvar_doubt":16.0,'
    b'"sigma_now_kw":0.0,"sigma_later_kw":1.0,"rest_doubt_kw":8.0,"rest_kw":[96.0]},"kvar":{"3":2.0},'
    b'"offer":{"partners":["mg1"],"fitting_slots":1,"most_share":0.75}},'
    b'"ruling":{"stage":"agreed","absent":[],"kvar_slots":[3],"share":0.5,"sound_slots":2}},"again":false}'
)


def test_the_released_wire_format_is_read_and_written():
    received = decode(RELEASED.replace(b'"share"', b'"fraction":1,"newer":[],"share"'))
    assert (received.message.ruling.fraction, received.message.report.kvar) == (0.5, {3: 2.0})
    assert encode(received) == RELEASED


@pytest.mark.parametrize(
    ("old", "new", "place"),
    [
        (b'"share"', b'"fraction"', "message.ruling.share"),
        (b"[96.0]", b"[96.0,1e16]", "message.report.terms.rest_kw.1"),
        (b'{"3":', b'{"three":', "message.report.kvar"),
    ],
)
def test_a_missing_or_bad_field_is_refused_by_its_place(old, new, place):
    with pytest.raises(PayloadError, match=f"^{place}: "):
        decode(RELEASED.replace(old, new))


@pytest.mark.parametrize("number", [b"NaN", b"Infinity", b"1e999", b'"5"', b"true", b"[1]", b"9" * 400])
def test_a_value_that_is_no_finite_number_refuses_the_message(number):
    with pytest.raises(PayloadError, match="sent_kw"):
        decode(b'{"version":1,"kind":"beacon","slot":1,"wants":false,"sent_kw":%s}' % number)


def test_another_version_is_refused_by_name():
    with pytest.raises(PayloadError, match="same coopgrid"):
        decode(b'{"version":2,"kind":"beacon","slot":1,"wants":false}')


@given(st.binary(max_size=200) | st.text('{}[]":,0123456789versionkdltba', max_size=80).map(str.encode))
def test_any_bytes_are_refused_by_the_one_error(payload):
    with pytest.raises(PayloadError):
        decode(payload)


NUMBERS = st.sampled_from([0, 1, -1, 5, 1e-300, 1e6, -1e14, 1e300, float("nan"), 2**70])
VALUES = NUMBERS | st.sampled_from(
    [None, True, "", "agreed", "retreat", "mg1", [], {}, ["mg1"], [99], {"99": 1}]
)


def mutated(draw, value):
    """A JSON document with one part changed or left out."""
    if not (value and isinstance(value, dict | list)) or draw(st.integers(0, 9)) == 0:
        return draw(VALUES)
    keys = list(value) if isinstance(value, dict) else range(len(value))
    key, value = draw(st.sampled_from(keys)), value.copy()
    if draw(st.integers(0, 9)) == 0:
        del value[key]
    else:
        value[key] = mutated(draw, value[key])
    return value


@settings(max_examples=300)
@given(st.data())
def test_a_changed_message_is_refused_or_holds_only_finite_numbers(round_messages, data):
    document = mutated(data.draw, json.loads(encode(data.draw(st.sampled_from(round_messages))[2])))
    try:
        each = decode(json.dumps(document).encode())
    except PayloadError:
        return
    assert decode(encode(each)).slot == each.slot  # `encode` raises on a number that is not finite


@settings(max_examples=40)
@given(st.data())
@pytest.mark.slow
def test_no_changed_message_makes_a_party_crash_or_pass_its_own_ratings(site, round_messages, data):
    *route, sent = data.draw(st.sampled_from(round_messages))

    def tamper(sender, receiver, message):
        if [sender, receiver, message.round] != [*route, sent.message.round]:
            return message
        document = json.loads(encode(RoundMessage(slot=7, session=9, message=message)))
        document["message"] = mutated(data.draw, document["message"])
        try:
            changed = decode(json.dumps(document).encode()).message
        except PayloadError:
            return None
        return changed if changed.round == message.round else None

    negotiation, _ = negotiate(site, tamper, max_rounds=6)
    for party in negotiation.microgrids.values():
        if agreement := party.agreement:
            assert np.abs(agreement.evaluation.schedule.battery_kw).max() <= 30
            assert np.abs(agreement.evaluation.schedule.sent_kw).max() <= 250
            plan = agreement.evaluation.plan("admm", 1, agreement.local_price)
            assert 20 - 1e-3 <= plan.energy_kwh[0, 0] <= 100 + 1e-3
