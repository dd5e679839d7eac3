"""A car's keys, and its table of sessions."""

import tomllib
from datetime import datetime, time

import pytest

from controller.distributed.agent.split import party_files
from gridmodel import InputError, load_site
from gridmodel.io.textfile import write_new
from tests.cars import at, car, car_file, car_site, stay
from tests.sites import write_site

BERLIN = {"timezone": "Europe/Berlin"}
HEADER = "arrival,departure,energy_kwh\n"
GARAGE = """arrival,departure,requested_energy (kWh),delivered_energy (kWh),station_id,claimed
2026-01-04 19:00:00-08:00,2026-01-04 20:00:00-08:00,60.0,4.069,A-1,True
2026-01-04 17:00:00-08:00,2026-01-04 21:00:00-08:00,20.0,17.5,A-2,False
2026-01-04 17:00:00-08:00,2026-01-04 18:30:00-08:00,8.0,2.5,A-1,True
"""


def sessions(site, n=0):
    return [[dict(session) for session in each.sessions] for each in site.microgrids[n].ev]


def with_table(folder, text, *names):
    (folder / "stays.csv").write_text(text, encoding="utf-8")
    return car_site(folder, *(car(name, sessions="stays.csv") for name in names or ["car"]), tables=BERLIN)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"min_kw": 8}, 'ev "car": min_kw (8) is above max_kw (7)'),
        ({"max_kw": 0}, 'ev "car": max_kw: must be'),
        ({"efficiency": 90}, "for 90% write 0.9"),
        ({"energy_kwh": 40_000}, "energy_kwh: must be at most 2000"),
        ({"ready_by": "7 am"}, 'ready_by: "7 am" is not a local time'),
        ({"sessions": "none.csv"}, 'ev "car": sessions: there is no file "none.csv"'),
        ({"sessions": ""}, "sessions: must name a file"),
        ({"sessions": [stay(2, 2, 1)]}, 'ev "car": session 1: the departure is not after the arrival'),
        (
            {"sessions": [stay(2, 4, 1), stay(1, 3, 1)]},
            "session 1: a car arrives at 2026-01-05T03:00:00+01:00",
        ),
        ({"sessions": [stay(1, 2, 1) | {"arrival": time(7)}]}, "is not a date and time"),
        ({"sessions": [{"arrival": at(1), "energy_kwh": 1}]}, 'the key "departure" is missing'),
        ({"sessions": [stay(1, 2, 1) | {"departure": "2026-10-25 02:30"}]}, "the clocks change"),
    ],
)
def test_bad_settings_are_named(tmp_path, keys, message):
    with pytest.raises(InputError) as refusal:
        load_site(car_file(tmp_path, car(**keys), tables=BERLIN))
    assert message in str(refusal.value)


def test_inline_times_with_no_offset_are_local(tmp_path):
    stated = {"arrival": at(2).replace(tzinfo=None), "departure": "2026-01-05 03:30", "energy_kwh": 4}
    assert sessions(car_site(tmp_path, car(sessions=[stated]), tables=BERLIN)) == [[stay(1, 2.5, 4)]]


@pytest.mark.parametrize(
    "text",
    [
        HEADER + "2026-01-15 02:00,2026-01-15 03:30,4.5\n",
        "\ufeffMy wallbox\r\nArrival;Departure;Energy (kWh)\r\n15.01.2026 02:00;15.01.2026 03:30;4,5\r\n",
        "charger,arrival (UTC),departure,energy_kwh\nbox,2026-01-15 01:00,2026-01-15T02:30Z,4.5 kWh\n",
    ],
)
def test_a_table_reads_as_users_save_it(tmp_path, text):
    assert sessions(with_table(tmp_path, text)) == [[stay(241, 242.5, 4.5)]]


def test_each_charger_takes_its_own_rows_of_a_shared_table(tmp_path):
    assert sessions(with_table(tmp_path, GARAGE, "A-1", "A-2")) == [
        [stay(1, 2.5, 2.5), stay(3, 4, 4.069)],
        [stay(1, 5, 17.5)],
    ]


def test_a_charger_s_name_may_be_typed_in_several_ways(tmp_path):
    mixed = GARAGE.replace("A-1", "a 1.", 1)
    assert sessions(with_table(tmp_path, mixed, "A-1")) == [[stay(1, 2.5, 2.5), stay(3, 4, 4.069)]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GARAGE.replace("A-2", ""), 'column "station_id": the session has no charger'),
        (GARAGE, 'has no session at the charger "car"; its chargers are "A-1", "A-2"'),
        (
            GARAGE.replace("station_id", "bay"),
            "line 4: a car arrives at 2026-01-05T02:00:00+01:00, before that of line 3",
        ),
        ("arrival,departure\n2026-01-05 02:00,2026-01-05 03:00\n", 'has no column "energy_kwh"'),
        (HEADER + "2026-01-05 02:00,,4\n", 'line 2, column "departure": "" is not a date and time'),
        (HEADER + "2026-01-05,2026-01-06,4\n", '"2026-01-05" is not a date and time'),
        (HEADER + "2026-01-05 02:00,2026-01-05 03:00,-4\n", '"-4" is not an energy'),
        (HEADER + "2026-01-05 02:00,2026-01-05 03:00,\n", '"" is not an energy'),
        (HEADER + "2026-01-05 02:00,2026-01-05 03:00,900 Wh\n", '"900 Wh" is not an energy'),
        (HEADER + "2026-03-29 02:30,2026-03-29 05:00,4\n", 'column "arrival": the clocks change'),
    ],
)
def test_a_bad_table_is_refused_with_the_place(tmp_path, text, message):
    with pytest.raises(InputError) as refusal:
        with_table(tmp_path, text)
    assert message in str(refusal.value)


@pytest.mark.parametrize(
    ("ready_by", "after", "deadline"),
    [
        ("07:00", "2026-01-05T07:00+01:00", "2026-01-06T07:00+01:00"),
        ("24:00", "2026-01-05T07:00+01:00", "2026-01-06T00:00+01:00"),
        ("02:30", "2026-03-28T20:00+01:00", "2026-03-29T01:30+01:00"),
        ("02:30", "2026-10-24T20:00+02:00", "2026-10-25T02:30+02:00"),
    ],
)
def test_a_deadline_is_the_next_on_the_clock_and_the_earlier_in_doubt(tmp_path, ready_by, after, deadline):
    site = car_site(tmp_path, car(ready_by=ready_by), tables=BERLIN)
    after, deadline = (datetime.fromisoformat(text).timestamp() for text in (after, deadline))
    assert site.microgrids[0].ev[0].next_deadline(after, site.zone) == deadline


def test_a_party_s_folder_gets_its_own_sessions_and_no_others(tmp_path):
    (tmp_path / "stays.csv").write_text(GARAGE)
    houses = [{"name": f"h{k}", "load_kw": 1, "ev": [car(f"A-{k}", sessions="stays.csv")]} for k in (1, 2)]
    path = write_site(tmp_path, microgrid=houses)
    files = party_files(load_site(path), tomllib.loads(path.read_text()))
    write_new(tmp_path / "parties", files)
    assert sessions(load_site(tmp_path / "parties" / "h2" / "site.toml")) == [[stay(1, 5, 17.5)]]
    assert [name for name, data in files.items() if b"4.069" in data] == ["h1/site.toml"]
