"""`coopgrid split`, and reading a party's folder."""

import re

import numpy as np
import pandas as pd
import pytest

from controller.distributed.admm.messages import OPERATOR
from controller.distributed.agent.split import party_files
from controller.distributed.transport.party import load_party
from gridmodel import InputError, load_site
from gridmodel.io.textfile import write_new
from gridmodel.io.tomlfile import read_toml
from tests.sites import battery, case_path, coopgrid, write_site


def split(path, folder):
    write_new(folder, party_files(load_site(path), read_toml(path)))
    return folder


def all_text(folder):
    return "".join(path.read_text() for path in folder.iterdir())


@pytest.fixture(scope="module")
def parties(tmp_path_factory):
    folder = tmp_path_factory.mktemp("split") / "parties"
    done = coopgrid("split", case_path("feeder69"), folder)
    assert done.returncode == 0, done.stderr
    return folder


def test_a_microgrid_gets_its_own_data_and_its_neighbours_names(parties):
    whole, role = load_site(case_path("feeder69")), load_party(parties / "mg2" / "party.toml")
    assert (role.name, role.peers, role.on_feeder) == ("mg2", [OPERATOR, "mg1", "mg3"], True)
    assert role.site.microgrids[0] == whole.microgrids[1].model_copy(update={"bus": None})
    assert (role.site.links, role.site.start) == (whole.links_of("mg2"), whole.start)
    for name in ("price", "mg2_load_kw", "mg2_pv_kw", "mg2_wind_kw"):
        pd.testing.assert_series_equal(role.site.signals.series(name), whole.signals.series(name))
    text = all_text(parties / "mg2")
    assert not re.search(r"mg[13]_|mg[456]|\[feeder\]|\bbus\b", text)
    assert text.count("capacity_kwh") == 1
    assert pd.read_csv(parties / "mg2" / "series.csv").shape[1] == 5


def test_the_operator_gets_the_feeder_and_nothing_from_behind_a_meter(parties):
    whole, role = load_site(case_path("feeder69")), load_party(parties / "operator")
    np.testing.assert_array_equal(role.site.feeder.p_kw, whole.feeder.p_kw)
    np.testing.assert_array_equal(role.site.bus_of, whole.bus_of)
    assert not re.search(
        r"load_kw|pv_kw|wind_kw|power_factor|_soc|capacity|resistance", all_text(parties / "operator")
    )


def test_nothing_is_overwritten(parties):
    before = all_text(parties / "mg6")
    done = coopgrid("split", case_path("feeder34"), parties)
    assert (done.returncode, done.stdout) == (2, "")
    assert "exists, and is left as it is" in done.stderr
    assert all_text(parties / "mg6") == before


def test_files_keep_their_meaning_and_secrets_stay_behind(tmp_path):
    rows = "".join(
        f"2026-01-05T0{hour}:00Z,{watts},7777\n" for hour, watts in enumerate([500, 1500, 250, 800])
    )
    (tmp_path / "meters.csv").write_text(f"time,house [W],other [W]\n{rows}")
    (tmp_path / "token").write_text("s3cret")
    signals = {
        "load [W]": {"file": "meters.csv", "column": "house [W]"},
        "other": {"file": "meters.csv", "column": "other [W]"},
        "spot": {"source": "entsoe", "zone": "NL", "token_file": "token"},
    }
    houses = [
        {"name": "house", "load_kw": "load [W]", "battery": battery()},
        {"name": "other", "load_kw": "other"},
    ]
    mqtt = {"broker": "mqtt://broker.example", "username": "coopgrid", "password_env": "CENTRAL"}
    path = write_site(tmp_path, signal=signals, microgrid=houses, tariff={"import_price": "spot"}, mqtt=mqtt)
    own = split(path, tmp_path / "parties") / "house"
    role = load_party(own)
    assert role.site.signals.series("load [W]").tolist() == [0.5, 1.5, 0.25, 0.8]
    assert role.site.sources["spot"].token_file == str(tmp_path / "token")
    assert (role.site.mqtt.broker, role.site.mqtt.username) == ("mqtt://broker.example", "house-agent")
    assert (role.on_feeder, role.site.metered_at_substation) == (False, False)
    assert not re.search(r"7\.?777|s3cret|CENTRAL", all_text(own))


def test_a_microgrid_cannot_take_the_operators_folder(tmp_path):
    with pytest.raises(InputError, match="the split needs this name"):
        split(write_site(tmp_path, microgrid=[{"name": "Operator", "load_kw": 1}]), tmp_path / "parties")


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("party.toml", "format = 1", "format = 2", "newer than this coopgrid"),
        ("party.toml", '"microgrid"', '"operater"', 'did you mean "operator"'),
        ("party.toml", '"house"', '"shed"', 'the first microgrid must be "shed"'),
        ("party.toml", 'microgrid = "house"', "", 'goes with role = "microgrid"'),
        ("party.toml", '"site.toml"', '"sight.toml"', "there is no file"),
        ("party.toml", "on_feeder = false", "standing_export_kw = -1", "standing_export_kw"),
        (
            "party.toml",
            "format = 1",
            "format = 1\nstanding_export_kw = 5",
            "only for a microgrid on a feeder",
        ),
        ("site.toml", "[mqtt]", '[[microgrid]]\nname = "shed"\n[mqtt]', "split the whole site again"),
        ("site.toml", "[mqtt]", "[mqtt]\nhome_assistant = true", "no entities of its own"),
    ],
)
def test_a_bad_party_folder_gets_one_clear_message(tmp_path, file, old, new, message):
    own = split(write_site(tmp_path), tmp_path / "parties") / "house"
    (own / file).write_text((own / file).read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        load_party(own / "party.toml")


def test_an_agent_is_not_run_on_a_whole_site():
    done = coopgrid("agent", case_path("feeder34"))
    assert done.returncode == 2
    assert "coopgrid split" in done.stderr
    assert "Traceback" not in done.stderr


def test_an_island_with_no_tariff_is_split(tmp_path):
    assert coopgrid("init", tmp_path / "site", "--example", "island").returncode == 0
    folder = split(tmp_path / "site" / "site.toml", tmp_path / "parties")
    assert load_party(folder / "village" / "party.toml").site.off_grid.all()
    assert load_party(folder / "operator" / "party.toml").site.tariff.import_price == 0
