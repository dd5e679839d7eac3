"""Each fault of a site gets one message, with its file, place, cause and fix."""

import os
import re
import tomllib
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridmodel import InputError, load_site
from gridmodel.io.sitefile import build_site
from gridmodel.secrets import read_secret

FILES = {
    "site.toml": """\
format = 1
name = "village"
timezone = "Europe/Berlin"

[control]
slot_minutes = 60

[series]
file = "series.csv"
start = 2026-01-05T00:00:00+01:00

[tariff]
import_price = "price"

[feeder]
buses = "buses.csv"
branches = "branches.csv"
substation = "1"
nominal_kv = 0.4

[[microgrid]]
name = "farm"
bus = "2"
load_kw = "farm_kw"

[microgrid.battery]
capacity_kwh = 10
max_charge_kw = 5
max_discharge_kw = 5
charge_efficiency = 0.9

[[microgrid]]
name = "mill"
bus = "18"

[[link]]
from = "farm"
to = "mill"
resistance_ohm = 0.1
voltage_kv = 0.7
max_kw = 20
""",
    "buses.csv": "bus,p_kw,q_kvar,shape\n2,10.5,3,homes\n18,4,1,0.5\n",
    "branches.csv": "from_bus,to_bus,r_ohm,x_ohm,max_amps\n1,2,0.01,0.02,200\n18,2,0.03,0.04,\n",
    "series.csv": "time,price,farm_kw,homes\n"
    + "".join(f"2026-01-05T0{hour}:00+01:00,0.{hour + 1},{hour + 5},1\n" for hour in range(4)),
}
LINK = FILES["site.toml"][FILES["site.toml"].index("[[link]]") :]


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def load(file="site.toml", old="", new="", encoding="utf-8"):
        assert old in FILES[file]
        for name, text in FILES.items():
            saved = text.replace(old, new).encode(encoding) if name == file else text.encode()
            (tmp_path / name).write_bytes(saved)
        return load_site("site.toml")

    return load


def contents(site):
    feeder = site.feeder
    arrays = (feeder.parent, feeder.r_ohm, feeder.x_ohm, feeder.max_amps, feeder.p_kw, feeder.shape_of)
    signals = [site.signals.series(name).to_dict() for name in ("price", "farm_kw", "homes")]
    return site.start, site.microgrids, feeder.buses, feeder.shapes, [a.tolist() for a in arrays], signals


def test_a_site_holds_what_its_files_say(load):
    site = load()
    assert site.start == datetime(2026, 1, 4, 23, tzinfo=UTC)
    assert site.signals.known("price", site.time_grid.window(site.start, 4)).tolist() == [0.1, 0.2, 0.3, 0.4]
    feeder = site.feeder
    assert (feeder.buses, feeder.parent.tolist()) == (("1", "2", "18"), [-1, 0, 1])
    assert (feeder.r_ohm.tolist(), feeder.max_amps.tolist()) == ([0, 0.01, 0.03], [np.inf, 200, np.inf])
    factors = np.array([[{"homes": 2.0}.get(shape, shape)] for shape in feeder.shapes])
    assert [loads.ravel().tolist() for loads in feeder.loads(factors)] == [[0, 21, 2], [0, 6, 0.5]]


def test_a_site_needs_no_feeder_link_battery_or_series(tmp_path):
    text = 'format = 1\nname = "flat"\n[tariff]\nimport_price = 0.3\n[[microgrid]]\nname = "flat"\n'
    site = build_site(tomllib.loads(text), tmp_path / "site.toml")
    assert (site.feeder, site.links, site.start, site.microgrids[0].battery) == (None, (), None, None)


@pytest.mark.parametrize(
    "change",
    [
        *[(file, "", "", encoding) for file in FILES for encoding in ("utf-8-sig", "utf-16")],
        *[(file, "\n", end) for file in FILES for end in ("\r\n", "\r")],
        ("site.toml", "T00:00:00+01:00", ""),
        ("site.toml", "2026-01-05T00:00:00+01:00", '"2026-01-04T23:00Z"'),
        ("site.toml", "Europe/Berlin", "europe/berlin"),
        ("site.toml", 'bus = "18"', "bus = 18"),
        ("site.toml", '"series.csv"', "'.\\series.csv'"),
        ("series.csv", "+01:00", ""),
        ("series.csv", "time,price,farm_kw,homes", "Time ,Price (EUR/kWh),Farm [kW],HOMES"),
        ("buses.csv", "bus,p_kw,q_kvar,shape\n", "Loads\n\nBus,P (kW),Q (kvar),Shape\n-,kW,kvar,-\n"),
        ("buses.csv", FILES["buses.csv"], "shape;bus;p_kw;q_kvar;owner\nhomes;2;10,5;3;x\n0,5;18;4;1;y\n"),
        ("branches.csv", "1,2,0.01,0.02,200\n18,2,0.03,0.04,", "1.0,2.0,1e-2,0.02,200\n18.0,2.0,0.03,0.04"),
    ],
    ids=repr,
)
def test_however_the_files_were_saved_the_site_is_the_same(load, change):
    assert contents(load(*change)) == contents(load())


def test_a_signal_table_takes_the_column_of_its_own_name(load):
    table = '[signal.farm_kw]\nfile = "series.csv"\n'
    assert contents(load(old="[tariff]", new=table + "[tariff]")) == contents(load())


def test_a_feeder_may_have_no_load_but_its_microgrids(load):
    assert load("buses.csv", FILES["buses.csv"], "bus,p_kw,q_kvar\n").feeder.p_kw.tolist() == [0, 0, 0]


@pytest.mark.parametrize("pv", ["-3", '"sun"\n[signal.sun]\nfile="series.csv"\ncolumn="homes"\nscale=-1'])
def test_generation_below_zero_is_refused(load, pv):
    with pytest.raises(InputError, match="pv_kw: generation is above zero"):
        load(old='bus = "18"', new=f'bus = "18"\npv_kw = {pv}')


def test_a_pipe_is_refused_and_not_waited_for(load, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="pipe: is not an ordinary file"):
        load(old="series.csv", new="pipe")
    with pytest.raises(InputError, match="not an ordinary file"):
        read_secret(file=tmp_path / "pipe")


def test_a_signal_table_outranks_the_series_and_converts_its_unit(load, tmp_path):
    (tmp_path / "meter.csv").write_text("05.01.2026 00:00;500\n05.01.2026 00:30;1500\n")
    table = '[signal.farm_kw]\nfile = "meter.csv"\n'
    site = load(old="[tariff]", new=table + 'unit = "Wh"\n[tariff]')
    assert site.signals.series("farm_kw").to_dict() == {site.start: 2.0}
    with pytest.raises(InputError, match=r'load_kw: needs a power, but signal "farm_kw" has no unit'):
        load(old="[tariff]", new=table + "[tariff]")


def test_prices_may_end_before_the_other_columns(load):
    site = load("series.csv", "0.4", "")
    assert site.prices(site.time_grid.window(site.start, 4))[2].tolist() == [False, False, False, True]


SITE_FAULTS = [
    ('"village"', "village", 'line 2: not valid TOML in "name = village" * text needs quotes'),
    ('"village"', "\u201cvillage\u201d", "line 2: * left double quotation mark; type the plain character"),
    ("= 0.9", "= 0,9", "line 30: * write numbers with a decimal point"),
    ("= 10", "= 10 kWh", "line 27: * write the number alone*"),
    ("[tariff]", "[control]\n[tariff]", "line 12: * given twice"),
    ("format = 1", "format = 2\nnovelty = 1", "format 2 is newer than this coopgrid*"),
    ("format = 1", "", 'the key "format" is missing*'),
    ("format = 1", "format = true", "format: * write format = 1*"),
    (
        "capacity_kwh",
        "capacity_kw",
        'microgrid "farm": battery: unknown key "capacity_kw"; did you mean "capacity_kwh"?',
    ),
    ("[tariff]", "[tarif]", 'unknown key "tarif"; did you mean "tariff"?'),
    ("= 0.9", "= 0.9\npv_kw = 3", '*battery: unknown key "pv_kw"; it belongs under [microgrid]'),
    ("from =", "form =", 'link 1: unknown key "form"; did you mean "from"?'),
    (
        "[tariff]",
        '[signal.x]\nfile = "a"\ncolum = "b"\n[tariff]',
        'signal.x: unknown key "colum"; did you mean "column"?',
    ),
    (
        "[tariff]",
        '[signal.x]\nsource = "octopos"\n[tariff]',
        'signal.x: "octopos" is not one of *did you mean "octopus"?',
    ),
    ("[tariff]", '[signal.x]\nsource = "octopus"\n[tariff]', 'signal.x: the key "product" is missing'),
    ("[tariff]", '[signal.x]\nzone = "NL"\n[tariff]', 'signal.x: the key "source" is missing'),
    (
        "[tariff]",
        '[signal.sun]\nsource = "open-meteo"\npanels = {peak_kw = 1, tilt = 0, azimuth = 0}\n[tariff]',
        "signal.sun: weather needs the site's place; add [location]*",
    ),
    ('[tariff]\nimport_price = "price"', "", "the table [tariff] is missing"),
    ("[[link]]", "[link]", "link: must be written [[link]]"),
    ("[feeder]", "[[feeder]]", "feeder: must be written [feeder]"),
    ("max_kw = 20", "", 'link "farm-mill": the key "max_kw" is missing'),
    ("= 10", '= "10"', '*battery.capacity_kwh: must be a number, not "10"; take away the quotes'),
    ("= 10", "= nan", "*battery.capacity_kwh: must be *, not nan"),
    (
        "= 0.9",
        "= 95",
        'microgrid "farm": battery.charge_efficiency: must be at most 1, not 95; for 95% write 0.95',
    ),
    ("= 0.9", "= 0", "*battery.charge_efficiency: must be above 0, not 0"),
    ("= 0.9", "= 0.9\nfinal_soc = [0.2, 7]", "*battery.final_soc item 2: must be at most 1*"),
    ("= 0.1", "= -0.1", 'link "farm-mill": resistance_ohm: must be at least 0, not -0.1'),
    ("Europe/Berlin", "Berlin", 'timezone: "Berlin" is not a time zone; did you mean "Europe/Berlin"?'),
    ("Europe/Berlin", "PST", 'timezone: "PST" is not a time zone; use a name such as "Europe/Berlin"'),
    ("Europe/Berlin", "../Europe", 'timezone: "../Europe" is not a time zone*'),
    ('"18"', '"81"', 'microgrid "mill": bus "81" is not in branches.csv; did you mean "18"?'),
    ('bus = "18"', "", 'microgrid "mill": the key "bus" is missing*'),
    ('substation = "1"', 'substation = "0"', 'feeder.substation: bus "0" is not in branches.csv'),
    ('"mill"\nbus', '"mill/#"\nbus', 'microgrid "mill/#": name: "mill/#" is not safe in an MQTT topic*'),
    ('"mill"', '"status"', 'microgrid "status": the name is that of one of the site\'s own MQTT topics*'),
    ('"mill"\nbus', '"farm"\nbus', 'microgrid "farm": the name is used twice*'),
    ('to = "mill"', 'to = "mil"', 'link "farm-mil": to: there is no microgrid "mil"; did you mean "mill"?'),
    (
        LINK,
        LINK + LINK.replace("from", "x").replace("to =", "from =").replace("x =", "to ="),
        "*are linked twice*",
    ),
    (
        '"farm_kw"',
        '"farm_w"',
        'microgrid "farm": load_kw: signal "farm_w" is not a column of series.csv *"farm_kw"?',
    ),
    ('"farm_kw"', '"1.5"', '*load_kw: signal "1.5" is not *; write a number with no quotes*'),
    ('"price"', '"farm_kw"', 'tariff.import_price: needs a price, but signal "farm_kw" is read in kW*'),
    (
        "[feeder]",
        '[[tariff.period]]\nexport_price = "peak"\n[feeder]',
        'tariff.period 1: export_price: signal "peak"*',
    ),
    (
        "T00:00:00",
        "T00:10:00",
        "series.start: * not the start of a 60-minute slot; did you mean 2026-01-05T00:00*",
    ),
    ("2026-01-05T", "2025-01-05T", "series.start: * lies outside the series*"),
    ("2026-01-05T00:00:00+01:00", "2026-03-29T02:00:00", "series.start: * when the clock changes*"),
    ("2026-01-05T00:00:00+01:00", "5", 'series.start: "5" is not a time*'),
]
TABLE_FAULTS = [
    ("branches.csv", "0.04,\n", "0.04,\n18,1,1,1,\n", 'line 4: the branch from "18" to "1" closes a loop*'),
    ("branches.csv", "0.04,\n", "0.04,\n7,8,1,1,\n", 'line 4: buses "7" and "8" are on an island*'),
    ("branches.csv", "0.03", "-0.03", 'line 3, column "r_ohm": the resistance -0.03 is negative*'),
    ("branches.csv", "0.03", "", 'line 3, column "r_ohm": the cell is empty*'),
    ("branches.csv", "200", "0", 'line 2, column "max_amps": 0 allows no current*'),
    ("branches.csv", "200", "#REF!", 'line 2, column "max_amps": "#REF!" is not a number'),
    ("branches.csv", "max_amps", "max_amp", 'line 1: unknown column "max_amp"; did you mean "max_amps"?*'),
    ("branches.csv", "0.01", "0,01", "line 2: has 6 cells, and the header 5*"),
    ("buses.csv", "18,", "19,", 'line 3: bus "19" is an island*'),
    ("buses.csv", "18,", "2,", 'line 3: bus "2" is listed twice*'),
    ("buses.csv", "p_kw", "p_mw", 'line 1: unknown column "p_mw"; did you mean "p_kw"?*'),
    ("buses.csv", "shape\n", "shape\n,MW,Mvar,\n", '*column "p_kw": the values must be in kw, not "MW"'),
    ("buses.csv", "homes", "home", 'line 2, column "shape": signal "home" is not *did you mean "homes"?'),
    ("series.csv", "0.2", "", 'line 3, column "price": a gap, * set gaps = "unknown" *, under [series]'),
    ("series.csv", "2026-01-05T02:00+01:00,0.3,7,1\n", "", "*a gap, *from 2026-01-05T02:00+01:00 to*"),
]


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [*(("site.toml", *fault) for fault in SITE_FAULTS), *TABLE_FAULTS],
    ids=[fault[-1][:60] for fault in SITE_FAULTS + TABLE_FAULTS],
)
def test_a_fault_gets_one_message(load, file, old, new, message):
    with pytest.raises(InputError) as refusal:
        load(file, old, new)
    assert re.fullmatch(re.escape(f"{file}: {message}").replace(r"\*", ".*"), str(refusal.value))


def test_two_links_cannot_spell_the_same_name(tmp_path):
    rating = {"resistance_ohm": 0.1, "voltage_kv": 1, "max_kw": 1}
    document = {"format": 1, "name": "s", "tariff": {"import_price": 1}}
    document["microgrid"] = [{"name": name} for name in ("a", "a-b", "b-c", "c")]
    document["link"] = [{"from": "a-b", "to": "c"} | rating, {"from": "a", "to": "b-c"} | rating]
    with pytest.raises(InputError, match='link "a-b-c": the link from "a-b" to "c" has the same name'):
        build_site(document, tmp_path / "site.toml")


def test_a_file_that_cannot_be_read_is_named(load, tmp_path):
    with pytest.raises(
        InputError, match=r'series\.file: there is no file "serie\.csv"; did you mean "series'
    ):
        load(old="series.csv", new="serie.csv")
    with pytest.raises(InputError, match=r"is a folder, not a file; did you mean .*site\.toml"):
        load_site(tmp_path)
    with pytest.raises(InputError, match=r"^site\.toml: line 2: .*save the file as UTF-8"):
        load(old="village", new="Dörfli", encoding="cp1252")


def test_a_secret_on_a_broken_line_is_not_repeated(load):
    with pytest.raises(InputError, match="line 12") as refusal:
        load(old="[tariff]", new="password = hunter2\n[tariff]")
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize(
    ("file", "old", "piece", "count", "message"),
    [
        ("site.toml", "[tariff]", "# padding\n", 200_001, "over the limit of 2 MB"),
        ("site.toml", "[[link]]", '[[microgrid]]\nname = "m"\n', 2000, "longer than the limit of 2,000"),
        ("site.toml", '"price"', "[", 100_000, "nested too deeply"),
        ("site.toml", "import_price", "a.", 100_000, "nested too deeply"),
        ("branches.csv", "1,2,", "1,2,1,1,\n", 50_001, "over 50,000 rows"),
        ("series.csv", "time", "\n", 2_000_001, "over 2,000,000 lines"),
    ],
)
def test_input_past_a_limit_is_refused(load, file, old, piece, count, message):
    with pytest.raises(InputError, match=message):
        load(file, old, piece * count + old)


def places(table):
    for key, value in table.items() if isinstance(table, dict) else enumerate(table):
        yield table, key
        if isinstance(value, dict | list):
            yield from places(value)


@settings(max_examples=150)
@given(st.data())
def test_any_value_anywhere_is_taken_or_refused_in_one_line(tmp_path_factory, data):
    folder = tmp_path_factory.getbasetemp() / "any-value"
    folder.mkdir(exist_ok=True)
    for name, text in FILES.items():
        (folder / name).write_text(text)
    document = tomllib.loads(FILES["site.toml"])
    table, key = data.draw(st.sampled_from(list(places(document))))
    odd = [
        True,
        -1,
        0,
        10**400,
        1e308,
        float("inf"),
        "",
        "\n",
        "\0",
        "x" * 5000,
        [],
        [[]],
        {},
        {"a": 1},
        [{}],
    ]
    table[key] = data.draw(st.sampled_from([*odd, datetime.max.replace(tzinfo=UTC)]))
    try:
        assert build_site(document, folder / "site.toml").microgrids
    except InputError as error:
        assert str(error).isprintable() and len(str(error)) < 500
