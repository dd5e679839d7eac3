"""Unbalanced networks keep the phase voltages that their own programs compute."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest

from gridmodel import InputError, load_site
from gridmodel.io.importers.conversion import convert
from gridmodel.io.sitefile import build_site
from gridmodel.io.tables.feeder import read_buses
from gridmodel.io.textfile import write_new
from gridmodel.io.tomlfile import read_toml
from simulator.powerflow import plant_network
from tests.phases import one_cable, phase_site

STREET = """\
clear
new circuit.street bus1=hv basekv=11 pu=1.03 isc3=3000 isc1=5
new transformer.t buses=[hv lv] conns=[delta wye] kvs=[11 0.416] kvas=[250 250]
~ xhl=4 %rs=[0.6 0.6] taps=[1.025 1]
redirect parts/cables.dss
new load.one bus1=mid.1 phases=1 kv=0.24 kw=9 pf=0.95 vmaxpu=1.5 vminpu=0.5
new load.two bus1=mid.3 phases=1 kv=0.24 kw=2 kvar=1 vmaxpu=1.5 vminpu=0.5
new load.shop bus1=mid phases=3 kv=0.416 kw=12 kvar=3 vmaxpu=1.5 vminpu=0.5
new load.far bus1=source.2 phases=1 kv=0.24 kw=4 kvar=1 vmaxpu=1.5 vminpu=0.5
new load.welder bus1=mid.1.2 phases=1 conn=delta kv=0.416 kw=5 kvar=2
new generator.roof bus1=end.3 phases=1 kv=0.24 kw=6 pf=1
new load.gone bus1=end.1 phases=1 kv=0.24 kw=50 enabled=no
"""
CABLES = """\
new linecode.main nphases=3 r1=0.32 x1=0.07 r0=1.2 x0=0.09 c1=0 c0=0 units=km normamps=200
new line.a bus1=lv bus2=mid linecode=main length=300 units=m
new line.b bus1=end bus2=mid linecode=main length=0.2 units=km
new line.service bus1=end.2 bus2=source.2 phases=1 rmatrix=[0.05] xmatrix=[0.004] cmatrix=[0] length=1
new line.tie bus1=lv bus2=end switch=yes
open line.tie 2
"""
REGULATORS = "new line.c bus1=end bus2=in linecode=main length=0.01\n" + "".join(
    f"new transformer.r{k} phases=1 buses=[in.{k} out.{k}] kvs=[0.24 0.24] kvas=[50 50] xhl=0.01\n"
    f"new regcontrol.r{k} transformer=r{k} winding=2 vreg=120 band=2 ptratio=2\n"
    for k in (1, 2, 3)
)


def imported(folder, path, **options):
    """The conversion, and each bus's three voltages on the plant."""
    result = convert(path, **options)
    write_new(folder / "site", result.tables | {"site.toml": result.starter_site()})
    site = load_site(folder / "site" / "site.toml")
    state = plant_network(site).solve(np.zeros((1, 1), dtype=complex), np.ones(1))
    return result, dict(zip(site.feeder.buses, state.phase_pu[0], strict=True))


def script(folder, more=""):
    (folder / "parts").mkdir()
    (folder / "parts" / "cables.dss").write_text(CABLES)
    (folder / "Master file.dss").write_text(STREET + more)
    return folder / "Master file.dss"


def test_an_opendss_street_keeps_its_phase_voltages(tmp_path):
    engine, path = pytest.importorskip("dss").DSS.NewContext(), script(tmp_path, "solve\nexport voltages\n")
    before = Path.cwd(), set(tmp_path.iterdir()) | {tmp_path / "site"}
    result, found = imported(tmp_path, path)
    assert (Path.cwd(), set(tmp_path.iterdir())) == before
    engine.Text.Commands([*STREET.replace("redirect parts/cables.dss\n", CABLES).splitlines(), "solve"])
    volts = dict(zip(engine.ActiveCircuit.AllNodeNames, engine.ActiveCircuit.AllBusVmag, strict=True))
    for bus in "lv", "mid", "end":
        assert found[bus] == pytest.approx([volts[f"{bus}.{k}"] * 3**0.5 / 416 for k in "123"], abs=5e-5)
    assert found["Bus4"][1] == pytest.approx(volts["source.2"] * 3**0.5 / 416, abs=5e-5)
    assert np.ptp(found["end"]) > 0.03
    assert result.feeder.voltages_pu == pytest.approx([pu.min() for pu in found.values()], abs=1e-6)
    assert any("line tie" in note and "load gone" in note for note in result.notes)
    assert any(line.startswith("load welder: a power between two phases") for line in result.unmodelled)


def test_regulators_for_each_phase_are_named_and_are_one_branch(tmp_path):
    pytest.importorskip("dss")
    result, _ = imported(tmp_path, script(tmp_path, REGULATORS))
    assert any(
        line.startswith("transformer r1, transformer r2, transformer r3: one-phase")
        for line in result.unmodelled
    )
    assert any(line.startswith("regcontrol r1") for line in result.unmodelled)
    assert result.feeder.buses.count("out") == 1


@pytest.mark.parametrize(
    ("more", "message"), [("new line.x bus1=a wrong=1\n", "wrong.*line: 13"), ("redirect no.dss\n", "no.dss")]
)
def test_a_fault_in_a_script_is_named(tmp_path, more, message):
    pytest.importorskip("dss")
    with pytest.raises(InputError, match=f"Master file.dss: OpenDSS: .*{message}"):
        convert(script(tmp_path, more))


def test_a_missing_engine_is_named_with_its_install_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "dss", None)
    with pytest.raises(InputError, match="pip install dss-python"):
        convert(script(tmp_path))


@pytest.mark.filterwarnings("ignore")
def test_pandapowers_european_feeder_keeps_its_phase_voltages(tmp_path):
    pp = pytest.importorskip("pandapower")
    path = Path(pp.__file__).parent / "networks" / "IEEE_European_LV_On_Peak_566.json"
    result, found = imported(tmp_path, path)
    pp.runpp_3ph(net := pp.from_json(path), numba=False)
    expected = net.res_bus_3ph[["vm_a_pu", "vm_b_pu", "vm_c_pu"]].to_numpy()[1:]
    assert np.array([found[str(bus)] for bus in net.bus.index[1:]]) == pytest.approx(expected, abs=1e-4)
    balanced = convert(path, phases=1)
    assert min(balanced.feeder.voltages_pu) > expected.min() + 0.02 and "phases" not in balanced.settings
    assert "hides violations" in balanced.unmodelled[0] and not result.unmodelled


def pgm_street(**line):
    closed = {"from_status": 1, "to_status": 1}
    plate = {"u1": 1e4, "u2": 400, "sn": 2.5e5, "uk": 0.04, "pk": 3e3, "i0": 0, "p0": 0, "clock": 5}
    taps = {"tap_side": 0, "tap_pos": 1, "tap_min": -2, "tap_max": 2, "tap_nom": 0, "tap_size": 250}
    windings = {"winding_from": 2, "winding_to": 1, "r_grounding_to": 0.01}
    cable = {"r1": 0.1, "x1": 0.03, "c1": 0, "tan1": 0, "c0": 0, "tan0": 0} | line
    load = {"status": 1, "type": 0, "p_specified": [9e3, 1e3, -4e3], "q_specified": [2e3, 0, 0]}
    data = {
        "node": [{"id": k, "u_rated": volts} for k, volts in enumerate([1e4, 400, 400])],
        "source": [{"id": 3, "node": 0, "status": 1, "u_ref": 1.02, "sk": 2e7, "z01_ratio": 3}],
        "transformer": [{"id": 4, "from_node": 0, "to_node": 1} | closed | plate | taps | windings],
        "line": [{"id": 5, "from_node": 2, "to_node": 1} | closed | cable],
        "asym_load": [{"id": 6, "node": 2} | load],
    }
    return json.dumps({"version": "1.0", "type": "input", "is_batch": False, "attributes": {}, "data": data})


def test_a_power_grid_model_street_keeps_its_phase_voltages(tmp_path):
    from power_grid_model import PowerGridModel
    from power_grid_model.utils import json_deserialize

    (tmp_path / "net.json").write_text(text := pgm_street(r0=0.4, x0=0.05))
    _, found = imported(tmp_path, tmp_path / "net.json")
    expected = PowerGridModel(json_deserialize(text)).calculate_power_flow(symmetric=False)["node"]["u_pu"]
    assert np.array([found["1"], found["2"]]) == pytest.approx(expected[1:], abs=1e-5)


def test_with_no_zero_sequence_a_file_is_taken_as_balanced_with_a_warning(tmp_path):
    (tmp_path / "net.json").write_text(pgm_street())
    result = convert(tmp_path / "net.json")
    assert "phases" not in result.settings
    assert any("hides violations" in line and "for line 5" in line for line in result.unmodelled)
    with pytest.raises(InputError, match=r"--phases 3: .* no zero-sequence impedance .* line 5"):
        convert(tmp_path / "net.json", phases=3)


def test_pandapowers_weak_source_is_named(tmp_path):
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_buses(net, 2, 0.4)[0], s_sc_max_mva=10)
    zero = {"r0_ohm_per_km": 1.2, "x0_ohm_per_km": 0.3, "c0_nf_per_km": 0}
    pp.create_line_from_parameters(net, 0, 1, 0.1, 0.3, 0.08, 0, 0.2, **zero)
    pp.create_asymmetric_load(net, 1, p_b_mw=0.01, name="No. 7/a")
    pp.create_asymmetric_load(net, 1, 0.001, 0.002)
    pp.to_json(net, str(tmp_path / "net.json"))
    result = convert(tmp_path / "net.json", homes=True)
    assert result.unmodelled == ["ext_grid 0: it stays balanced, whatever its short-circuit power"]
    assert result.microgrids == [{"name": "No_7_a", "bus": "1", "phase": "b", "load_kw": 10}]
    assert result.tables["buses.csv"].splitlines()[2:] == [b"1,1,0,a,", b"1,2,0,b,"]


def test_numbered_phases_on_a_balanced_feeder_warn_and_empty_buses_need_no_shape(tmp_path):
    (tmp_path / "buses.csv").write_text("bus,p_kw,q_kvar,phase\n1,0,0,\n2,5,0,2\n")
    read_buses(tmp_path / "buses.csv", notes := [])
    assert "hides violations" in notes[-1] and "1 buses have no shape" in notes[-2]


def test_a_site_with_one_phase_loads_that_is_taken_as_balanced_says_so(tmp_path):
    path, notes = one_cable(tmp_path, {"a": {}}, buses=[(1, 2, 0, "L1"), (1, 3, 1, "b")]).path, []
    document = read_toml(path)
    document["feeder"]["phases"] = 1
    feeder = build_site(document, path, notes).feeder
    assert [loads[:, 0].tolist() for loads in feeder.loads(np.ones((1, 1)))] == [[0, 5], [0, 1]]
    assert sum("hides violations" in note for note in notes) == 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"buses": [(1, 2, 0, 3)]}, 'line 2, column "phase": "3" is not a phase'),
        ({"buses": [(1, 2, 0, "a"), (1, 2, 0, "A")]}, "line 3: .* twice on phase a"),
        ({"branches": [(0, 1, 1, 1, "", 1, "")]}, 'line 2, column "r0_ohm": the cell is empty'),
        ({"branches": [(0, 1, 1, 1, -1, 1, "")]}, 'column "r0_ohm": the resistance -1 is negative'),
        ({"feeder": {"max_unbalance_pu": 2}}, "write 2% as 0.02"),
        ({"feeder": {"max_unbalance_pu": 0.02, "phases": 1}}, "needs phases = 3"),
    ],
)
def test_bad_tables_are_refused_with_place_and_cause(tmp_path, changes, message):
    good = {"branches": [(0, 1, 1, 1, 1, 1, "")], "microgrids": [{"name": "a", "bus": "1"}]}
    with pytest.raises(InputError, match=message):
        phase_site(tmp_path, **good | changes)
