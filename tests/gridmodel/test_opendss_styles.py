"""OpenDSS circuits as utilities write them: each keeps its voltages, or says what it loses."""

import json
from datetime import UTC, datetime

import pytest
from typer.testing import CliRunner

from controller.cli.main import app
from gridmodel import InputError, load_site
from gridmodel.examples import example_site
from gridmodel.io.importers.conversion import convert
from gridmodel.mpc import Forecast
from simulator.inputs import Surroundings
from simulator.physics import Physics
from tests.gridmodel.test_unbalanced_imports import imported

dss = pytest.importorskip("dss")

TRUNK = """\
new circuit.c bus1=s basekv=12.47 mvasc3=200 mvasc1=210
new linecode.k r1=0.3 x1=0.4 r0=0.8 x0=1.5 c1=0 c0=0 units=km normamps=300
new line.m bus1=s bus2=m linecode=k length=8
new line.n bus1=m bus2=n linecode=k length=2
new load.a bus1=n.1 phases=1 kv=7.2 kw=500 pf=0.95
"""
FOUR_WIRES = """\
new circuit.c bus1=s basekv=12.47
new transformer.t buses=[s m.1.2.3.4] conns=[delta wye] kvs=[12.47 0.4] kvas=[250 250] xhl=4
new reactor.earthing phases=1 bus1=m.4 bus2=m.0 r=2 x=0
new line.a phases=4 bus1=m.1.2.3.4 bus2=n.1.2.3.4 length=0.4 cmatrix=[0|0 0|0 0 0|0 0 0 0]
~ rmatrix=[.37|.05 .37|.05 .05 .37|.05 .05 .05 .37] xmatrix=[.76|.69 .76|.69 .69 .76|.69 .69 .69 .76]
new load.a bus1=n.1.4 phases=1 kv=0.23 kw=12
"""
WIRE = "phases=1 rmatrix=[3] xmatrix=[3] cmatrix=[0]"
POLE = "new transformer.p phases=1 xhl=2 kvas=[500 500]"
HOUSE = "new load.h bus1=o.1 phases=1 kv=0.24 kw=400\n"
WORKS = "new load.w bus1=o kv=12.47 kw=900\n"
STYLES = {
    "a pole transformer from phase b to node 1": f"{POLE} buses=[n.2 o.1] kvs=[7.2 0.24]\n{HOUSE}",
    "a pole transformer between two phases": f"{POLE} buses=[n.2.3 o.1] kvs=[12.47 0.24]\n{HOUSE}",
    "a centre tap": f"{POLE} windings=3 buses=[n.2 o.1.0 o.0.2] kvs=[7.2 .12 .12] kvas=[500 500 500]\n"
    "new load.h bus1=o.1.2 phases=2 kv=0.208 kw=400\n",
    "phases that change places": "new line.x bus1=n.1.2.3 bus2=o.2.3.1 linecode=k\n"
    "new load.h bus1=o.1 phases=1 kv=7.2 kw=400\n",
    "a line for each phase, one backwards": f"new line.x bus1=n.1 bus2=o.1 {WIRE}\n"
    f"new line.y bus1=o.2 bus2=n.2 {WIRE}\nnew line.z bus1=n.3 bus2=o.3 {WIRE}\n{WORKS}",
    "two phases beside the third": f"new line.x bus1=n.3 bus2=o.3 {WIRE}\n{WORKS}"
    "new line.y phases=2 bus1=n.1.2 bus2=o.1.2 rmatrix=[3|0 3] xmatrix=[3|0 3] cmatrix=[0|0 0]\n",
    "a delta-wye customer on the trunk": "new transformer.t buses=[n o] conns=[delta wye] kvs=[12.47 .48]\n"
    "new load.w bus1=o kv=0.48 kw=300\n",
    "three windings": "new transformer.t windings=3 buses=[n o p] kvs=[12.47 .48 4.16] kvas=[2000 900 900]\n"
    "~ xhl=5 xht=7 xlt=4 %rs=[.5 .6 .7]\nnew load.y bus1=p.2 phases=1 kv=2.4 kw=200\n",
}


def written(folder, text, steady=True):
    (path := folder / "master.dss").write_text(text + "batchedit load..* vminpu=0.5 vmaxpu=1.5\n" * steady)
    return path


@pytest.mark.parametrize(
    "text", [*(TRUNK + more for more in STYLES.values()), FOUR_WIRES], ids=[*STYLES, "4"]
)
def test_a_style_keeps_its_voltages_to_the_neutral(tmp_path, text):
    result, found = imported(tmp_path, path := written(tmp_path, text))
    engine = dss.DSS.NewContext()
    engine.Text.Commands([*path.read_text().splitlines(), "set tolerance=1e-8 maxiterations=99", "solve"])
    circuit = engine.ActiveCircuit
    volts = dict(zip(circuit.AllNodeNames, circuit.AllBusVolts.view(complex), strict=True))
    base = (400 if text is FOUR_WIRES else 12470) / 3**0.5
    expected = [abs(volts[f"n.{k}"] - volts.get("n.4", 0)) / base for k in "123"]
    if "delta wye] kvs=[12.47 .48" in text:  # the neutral's drop moves the trunk's phases by 0.05 pu
        assert found["n"] == pytest.approx(expected, abs=0.003)
        assert result.difference[0] > 0.02 and "beyond a delta winding" in result.unmodelled[-1]
    else:
        assert found["n"] == pytest.approx(expected, abs=5e-5) and result.difference[0] < 5e-5


@pytest.mark.parametrize(
    ("more", "said"),
    [
        ("open line.n 1 3\n", "line n: it is open on some phases"),
        ("new load.big bus1=n kv=12.47 kw=3000\n", "load big: its rated power is kept"),
        ("new transformer.g buses=[n d] conns=[wye delta] kvs=[12.47 .48]\n", "g: its earthed star point"),
        ("new line.x bus1=n bus2=o\n", "400 A, which is OpenDSS's default: line x"),
        ("new loadshape.s npts=1 mult=[1]\nnew pvsystem.p bus1=n daily=s\n", "pvsystem p: its shape in time"),
        (STYLES["a centre tap"], "transformer p: it is a fixed load that stands for all beyond"),
        (STYLES["phases that change places"], "not by node number: bus o"),
    ],
)
def test_what_is_lost_or_assumed_is_named(tmp_path, more, said):
    result = convert(written(tmp_path, TRUNK + more, steady=False))
    assert said in "\n".join(result.notes + result.unmodelled)


@pytest.mark.parametrize(("rating", "cell"), [("", ""), ("normamps=80", "80")])
def test_a_series_reactor_has_only_a_stated_rating(tmp_path, rating, cell):
    result = convert(written(tmp_path, f"{TRUNK}new reactor.r bus1=n bus2=o r=0.1 x=1 {rating}\n"))
    assert result.tables["branches.csv"].decode().endswith(f",{cell},reactor r\n")


def test_the_placeholder_is_on_a_phase_that_its_lateral_has(tmp_path):
    lateral = f"new line.x bus1=n.3 bus2=o.3 {WIRE}\nnew load.h bus1=o.3 phases=1 kv=7.2 kw=700\n"
    [placeholder] = convert(written(tmp_path, TRUNK + lateral)).microgrids
    assert (placeholder["bus"], placeholder["phase"]) == ("o", "c")


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


def test_homes_take_their_power_out_of_the_buses_and_leave_the_voltages(tmp_path):
    path = written(tmp_path, TRUNK + "new generator.g bus1=n.1 phases=1 kv=7.2 kw=90 kvar=20\n")
    _, before = imported(tmp_path, path)
    assert "1 microgrids" in run("import", path, tmp_path / "homes", "--homes")
    site = load_site(tmp_path / "homes" / "site.toml")
    around = Surroundings.of(
        Forecast.recorded(site, site.time_grid.window(datetime(2026, 1, 1, tzinfo=UTC), 1))
    )
    assert not site.metered_at_substation
    assert not site.feeder.p_kw.any() and around.idle_kw == pytest.approx([410])
    after = Physics(site).feeder(around, around.idle_kw[None]).phase_pu[0, site.feeder.index["n"]]
    assert after == pytest.approx(before["n"], abs=1e-5)


def test_the_lane_is_planned_straight_after_its_import(tmp_path):
    street = example_site("street").parent
    with pytest.raises(InputError, match="add --homes"):
        run("import", street / "lane.dss", tmp_path, "--series", street / "series.csv")
    run("import", street / "lane.dss", tmp_path, "--homes", "--series", street / "series.csv")
    plan = json.loads(run("plan", tmp_path / "site.toml", "--json"))
    assert plan["status"] == "optimal" and len(plan["microgrids"]) == 12
    assert min(plan["microgrids"]["load11"]["battery_kw"]) < 0
    assert min(plan["microgrids"]["load1"]["grid_kw"]) < -4
