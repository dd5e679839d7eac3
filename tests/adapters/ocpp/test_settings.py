"""What a site file must say of its chargers."""

import contextlib
import subprocess
import sys

import pytest

from adapters.devices import crash_notes
from controller.distributed.agent.split import party_files
from controller.distributed.transport.party import load_party
from gridmodel import InputError, load_site
from gridmodel.io.textfile import write_new
from gridmodel.io.tomlfile import read_toml
from tests.adapters.ocpp.chargers import charger, charger_site

SIX = {"default_kw": 6}
TWO = [charger("a", SIX), charger("b", SIX)]
SECOND = {"charge_point_id": "A", "connector": 2}
OTHER = {"name": "other", "max_kw": 7}


@pytest.mark.parametrize(
    ("cars", "keys", "cause"),
    [
        (TWO, {"max_import_kw": 12.9}, "12 kW together.*beside 1 kW of other load.*leaves 11.9 kW"),
        (TWO, {"max_import_kw": 12.4, "load_kw": "price"}, "beside 0.5 kW"),
        (TWO, {"ocpp": {"other_load_kw": 14}}, "leaves 11 kW"),
        ([*TWO, OTHER], {"max_import_kw": 19}, "beside 8 kW"),
        ([charger("a", {"default_kw": 3})], {}, "must be 0, or from 4.14 kW"),
        ([charger("a", {"default_kw": 12})], {}, "up to max_kw"),
        ([charger("a", {"phases": 3}, max_kw=3.7)], {}, "max_kw is under 4.14 kW"),
        ([charger("a"), charger("b", {"charge_point_id": "A"})], {}, "used twice.*connector = 2"),
        ([charger("a"), charger("b", SECOND | {"meter_seconds": 2})], {}, "meter_seconds is the whole"),
        ([charger("a"), charger("b", SECOND | {"password_env": "B"})], {}, "password_env is the whole"),
        ([charger(max_kw=7.4)], {}, "32.2 A on one phase or 10.7 A on three; give its device phases"),
        ([charger(max_kw=7.4, min_kw=1.4)], {}, "give its device phases"),
        ([charger(max_kw=3.7)], {}, "give its device phases"),
        ([charger("a", {"charge_point_id": "a/b"})], {}, "48 letters"),
        ([charger()], {"ocpp": {"listen": "0.0.0.0:9000"}}, "needs a password"),
        ([charger()], {"ocpp": {"listen": "ws://here"}}, "not HOST:PORT"),
        ([charger()], {"device": {"adapter": "ocpp", "charge_point_id": "X"}}, "is for a charger"),
    ],
)
def test_a_site_that_would_be_unsafe_or_unclear_is_refused(tmp_path, cars, keys, cause):
    with pytest.raises(InputError, match=cause):
        charger_site(tmp_path, *cars, **keys)


def test_a_charger_behind_a_one_phase_connection_has_one_phase(tmp_path):
    (car,) = charger_site(tmp_path, charger(max_kw=7.4), phase="b").microgrids[0].named_assets
    assert car.device.phases == 1


def test_defaults_that_just_fit_the_fuse_are_taken(tmp_path):
    assert not crash_notes(charger_site(tmp_path, *TWO, max_import_kw=13))


@pytest.mark.parametrize(
    ("line", "cause"), [("max_import_kw = 25", "add max_import_kw"), ("load_kw = 1", "other_load_kw")]
)
def test_defaults_that_cannot_be_checked_are_refused(tmp_path, line, cause):
    path = charger_site(tmp_path, *TWO).path
    path.write_text(path.read_text().replace(f"\n{line}\n", "\n"))
    with pytest.raises(InputError, match=cause):
        load_site(path)


@pytest.mark.parametrize(
    ("keys", "phases", "min_kw"),
    [
        ({}, 3, 4.14),
        ({"min_kw": 1.4}, 3, 4.14),
        ({"min_kw": 5}, 3, 7.3 * 0.69),
        ({"max_kw": 7, "device": {"phases": 3}}, 3, 4.14),
        ({"max_kw": 7, "device": {"phases": 1}}, 1, 1.38),
    ],
)
def test_no_plan_asks_for_less_than_a_charger_can_be_given(tmp_path, keys, phases, min_kw):
    (car,) = charger_site(tmp_path, charger(**keys)).microgrids[0].named_assets
    assert (car.device.phases, car.min_kw) == (phases, pytest.approx(min_kw, abs=0.01))


@pytest.mark.parametrize(
    ("device", "ocpp", "cause"),
    [
        ({"password_env": "NOT_SET_ANYWHERE"}, {}, "is not set"),
        ({"password_file": "short"}, {}, "at least 16"),
        ({}, {"cert_file": "absent"}, "not a readable file"),
        ({}, {"cert_file": "short"}, "PEM"),
    ],
)
def test_a_secret_that_cannot_be_used_is_named_at_the_check(tmp_path, device, ocpp, cause):
    (tmp_path / "short").write_text("hunter2")
    with pytest.raises(InputError, match=f'ev "car": device: .*{cause}'):
        crash_notes(charger_site(tmp_path, charger(device=device), ocpp=ocpp))


def test_without_the_extra_the_rest_loads_and_the_install_command_is_named(tmp_path):
    program = "import sys; sys.modules['ocpp'] = None; from controller.cli.main import main; main()"
    command = [sys.executable, "-c", program, "check", charger_site(tmp_path).path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 2 and 'pip install ".[ocpp]"' in " ".join(done.stderr.split()), done


def test_an_agent_listens_where_the_site_did_and_keeps_its_certificate(tmp_path):
    site = charger_site(tmp_path, ocpp={"cert_file": "ocpp.crt"})
    write_new(tmp_path / "parties", party_files(site, read_toml(site.path)))
    own = load_party(tmp_path / "parties" / "house").site
    assert (own.ocpp.listen, own.ocpp.cert_file) == (site.ocpp.listen, str(tmp_path / "ocpp.crt"))


@pytest.mark.parametrize(
    ("keys", "device", "error"),
    [
        ({"phase": "b"}, {"default_kw": 4.6}, None),
        ({"phase": "b"}, {"default_kw": 7}, "30.4 A in phase b, but beside 1 kW .* max_amps leaves 23.6 A"),
        ({}, {"phases": 3, "default_kw": 7}, None),
        ({}, {"phases": 1}, "give the ev its phase"),
        ({"phase": "b"}, {"phases": 3}, "leave phase out"),
    ],
)
def test_a_one_phase_charger_is_held_to_its_own_phase_of_the_fuse(tmp_path, keys, device, error):
    with pytest.raises(InputError, match=error) if error else contextlib.nullcontext():
        charger_site(tmp_path, charger(device=device, max_kw=7.4, **keys), max_amps=25)
