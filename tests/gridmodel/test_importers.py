"""Imported feeders carry the voltages that their own programs compute."""

import json
import tomllib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridmodel import InputError
from gridmodel.io.importers.conversion import convert
from gridmodel.io.sitefile import build_site
from gridmodel.io.textfile import write_new

CASE = """\
function mpc = three  % in ohms and kW; it's converted below
mpc.version = '2';
mpc.baseMVA = 30/3;
mpc.bus = [ %% (kW)
    1  3    0   0  0  0  1  1  0  11  1  1     1;
    2  1  100  60  0  0  1  1  0  11  1  1.05  0.95;
    7, 1, 200, 50, 0, 0, 1, 1, 0, 11, 1, 1.05, 0.95
];
mpc.gen = [1 0 0 10 -10 1.02 100 1 10 0];
mpc.branch = [
    1  2  0.5  0.25  0  1.905256  0  0  0  0  1;
    7  2  1.5  0.75  0  0         0  0  0  0  1;
    7  1  2    2     0  0         0  0  0  0  0;
];
mpc.bus_name = {'a;%'; 'b]'};
"""
CONVERSION = """\
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
    VA, BASE_KV] = idx_bus;
volts = mpc.bus(1, BASE_KV) * 1e3;
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (volts^2 / (mpc.baseMVA * 1e6));
mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;
"""


def imported(folder, text, **options):
    """The conversion, and the feeder that its files load as."""
    (folder / "network").write_text(text)
    result = convert(folder / "network", **options)
    write_new(folder, result.tables)
    return result, build_site(tomllib.loads(result.starter_site().decode()), folder / "site.toml").feeder


def voltages_pu(feeder):
    """The tables' own power flow, by fixed point on the bus impedance matrix."""
    below = np.eye(len(feeder.buses))
    for bus, parent in enumerate(feeder.parent[1:], 1):
        below[:, bus] += below[:, parent]
    ohms = below.T @ np.diag(feeder.r_ohm + 1j * feeder.x_ohm) @ below
    volts = source = np.full(len(below), feeder.settings.substation_pu + 0j)
    for _ in range(60):
        volts = source - ohms @ np.conj((feeder.p_kw + 1j * feeder.q_kvar) / volts) / (
            1000 * feeder.settings.nominal_kv**2
        )
    return dict(zip(feeder.buses, np.abs(volts), strict=True))


@pytest.mark.parametrize(("text", "options"), [(CASE + CONVERSION, {}), (CASE, {"ohms": True, "kw": True})])
def test_a_matpower_case_in_ohms_and_kw_keeps_its_figures(tmp_path, text, options):
    result, feeder = imported(tmp_path, text, **options)
    assert feeder.buses == ("1", "2", "7")
    assert [feeder.r_ohm.tolist(), feeder.x_ohm.tolist()] == [[0, 0.5, 1.5], [0, 0.25, 0.75]]
    assert [feeder.p_kw.tolist(), feeder.q_kvar.tolist()] == [[0, 100, 200], [0, 60, 50]]
    assert feeder.max_amps.tolist() == pytest.approx([np.inf, 100, np.inf])
    settings = feeder.settings
    assert (settings.nominal_kv, settings.substation_pu, settings.v_min_pu) == (11, 1.02, 0.95)
    assert "open or out of service, and left out: branch 7-1" in result.notes


def test_a_matpower_case_in_per_unit_is_scaled_by_its_bases(tmp_path):
    _, feeder = imported(tmp_path, CASE.replace("100  60", "0.1  0.06").replace("200, 50", "0.2, 0.05"))
    assert feeder.r_ohm.tolist() == pytest.approx([0, 0.5 * 11**2 / 10, 1.5 * 11**2 / 10])
    assert feeder.p_kw.tolist() == [0, 100, 200]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CASE, "check the units.*--ohms or --kw"),
        (CASE.replace("0  0  0  0  0;", "0  0  0  0  1;") + CONVERSION, "branch 7-1.* closes a loop"),
        (CASE.replace("7  2  1.5", "8  2  1.5"), "branch row 2: F_BUS 8 is not among the buses"),
        (CASE.replace("2  1  100", "2  3  100"), 'sources at the buses "1", "2".*--substation'),
        (CASE.replace("100  60", "100"), "line 6: has 12 numbers where the first row has 13"),
        (CASE + "mpc.bus(:, PD) = rand(3, 1);\n", "line 16: .* cannot be followed"),
        (CASE + "mpc = scale_load(2, mpc);\n", "line 16: .* cannot be followed"),
        (CASE + "if 0\n" + CONVERSION + "end\n", 'line 16: "if" cannot be followed'),
        ('{"a": 1}', "neither a pandapower network"),
        ('{"a": 1', "line 1: not valid JSON"),
        ("bus,p_kw\n1,2\n", "is not a MATPOWER case"),
    ],
    ids=lambda text: text[-25:],
)
def test_what_cannot_be_imported_is_refused_with_its_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=f"network: .*{message}"):
        imported(tmp_path, text)


@given(
    st.integers(0, 900),
    st.integers(0, 12),
    st.sampled_from(["", "0", "-1", "1e300", "NaN", "]", "[", ";", "(", "'"]),
)
def test_a_damaged_case_is_imported_or_refused_in_one_line(tmp_path_factory, at, length, piece):
    text = CASE + CONVERSION
    try:
        _, feeder = imported(tmp_path_factory.mktemp("case"), text[:at] + piece + text[at + length :])
    except InputError as error:
        assert "network: " in str(error) and "\n" not in str(error)
    else:
        assert np.isfinite(feeder.r_ohm).all() and np.isfinite(feeder.p_kw).all()


@pytest.fixture(scope="module")
def pp():
    return pytest.importorskip("pandapower")


def low_voltage_network(pp, side, position):
    net = pp.create_empty_network()
    far, near = pp.create_buses(net, 2, 20)
    buses = list(pp.create_buses(net, 7, 0.4, name=["=SUM(A1)", "a;b", *"cdefg"]))
    pp.create_ext_grid(net, far, vm_pu=1.02)
    pp.create_line(net, far, near, 8, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_transformer_from_parameters(
        net, near, buses[0], 0.25, 20, 0.41, 1.4, 6, pfe_kw=4, i0_percent=5, parallel=2, shift_degree=150,
        tap_side=side, tap_neutral=0, tap_step_percent=2.5, tap_pos=position, tap_changer_type="Ratio",
    )  # fmt: skip
    pp.create_switch(net, buses[0], buses[1], "b")
    for a, b, km in [
        (1, 2, 0.2),
        (2, 1, 0.3),
        (3, 2, 0.25),
        (1, 4, 0.3),
        (4, 5, 0.2),
        (5, 3, 0.1),
        (5, 6, 0.1),
    ]:
        pp.create_line(net, buses[a], buses[b], km, "NAYY 4x150 SE", in_service=b != 6)
    pp.create_switch(net, buses[3], 6, "l", closed=False)
    for bus in buses[1:]:
        pp.create_load(net, bus, 0.05, 0.015, scaling=0.8)
    pp.create_load(net, buses[3], 9, in_service=False)
    pp.create_sgen(net, buses[5], 0.1, -0.01, scaling=0.3)
    pp.create_shunt(net, buses[4], -0.02, step=2, max_step=2)
    pp.create_motor(net, buses[2], 0.02, 0.85, efficiency_percent=90)
    pp.create_storage(net, buses[3], 0.01, 0.05)
    return net


@pytest.mark.parametrize(("side", "position"), [("hv", 0), ("hv", -2), ("lv", 2)])
def test_a_pandapower_low_voltage_network_is_within_a_thousandth_pu(tmp_path, pp, side, position):
    net = low_voltage_network(pp, side, position)
    result, feeder = imported(tmp_path, pp.to_json(net))
    pp.runpp(net, numba=False)
    ours = voltages_pu(feeder)
    low = {str(bus): pu for bus, pu in net.res_bus.vm_pu[net.bus.vn_kv == 0.4].dropna().items()}
    assert len(low) == 6 and max(low.values()) - min(low.values()) > 0.02
    assert {bus: ours[result.feeder.merged.get(bus, bus)] for bus in low} == pytest.approx(low, abs=1e-4)
    told = " ".join(result.notes + result.unmodelled)
    assert all(
        words in told for words in ('with 40.0 kW: "8"', "line 6", "storage 0", "bus 0, bus 1: behind a tap")
    )
    assert b",'=SUM(A1)\n" in result.tables["buses.csv"]


def test_what_a_pandapower_network_loses_is_named(tmp_path, pp):
    net = low_voltage_network(pp, "hv", 0)
    pp.create_gen(net, 5, 0.01)
    pp.create_asymmetric_load(net, 6, p_a_mw=0.003)
    pp.create_dcline(net, 4, 7, 0.01, 1, 0, 1, 1)
    named = [line.partition(":")[0] for line in imported(tmp_path, pp.to_json(net))[0].unmodelled]
    assert {"gen 0", "asymmetric_load 0", "dcline 0"} <= set(named)


@pytest.mark.parametrize("compact", [False, True])
def test_a_power_grid_model_file_is_within_a_thousandth_pu(tmp_path, compact):
    from power_grid_model import PowerGridModel
    from power_grid_model.utils import json_deserialize, json_serialize

    def branch(id, start, end, closed=1, **values):
        return {"id": id, "from_node": start, "to_node": end, "from_status": 1, "to_status": closed} | values

    def load(id, node, watts, kind=0):
        return {
            "id": id,
            "node": node,
            "status": 1,
            "type": kind,
            "p_specified": watts,
            "q_specified": watts / 4,
        }

    cable = {"r1": 0.05, "x1": 0.02, "c1": 2e-5, "tan1": 0.01, "i_n": 250}
    plate = {"u1": 10e3, "u2": 420, "sn": 4e5, "uk": 0.05, "pk": 4e3, "i0": 0.02, "p0": 900, "clock": 5}
    tap = {"tap_side": 0, "tap_pos": 1, "tap_min": 2, "tap_max": -2, "tap_nom": 0, "tap_size": 250}
    data = {
        "node": [{"id": id, "u_rated": 400 if id > 1 else 10e3} for id in range(1, 6)],
        "transformer": [branch(10, 1, 2, winding_from=2, winding_to=1, **plate, **tap)],
        "line": [branch(11, 2, 3, **cable), branch(12, 4, 3, **cable), branch(13, 4, 2, closed=0, **cable)],
        "link": [branch(14, 4, 5)],
        "source": [{"id": 20, "node": 1, "status": 1, "u_ref": 0.99, "sk": 2e7}],
        "sym_load": [load(21, 3, 6e4), load(22, 5, 5e4, kind=1)],
        "sym_gen": [load(23, 4, 1e4)],
        "shunt": [{"id": 24, "node": 3, "status": 1, "g1": 0.001, "b1": 0.1}],
    }
    document = {"version": "1.0", "type": "input", "is_batch": False, "attributes": {}, "data": data}
    arrays = json_deserialize(json.dumps(document))
    result, feeder = imported(tmp_path, json_serialize(arrays, use_compact_list=compact))
    theirs = PowerGridModel(arrays).calculate_power_flow()["node"]["u_pu"]
    ours = voltages_pu(feeder)
    assert [ours[bus] for bus in "2344"] == pytest.approx(theirs[1:].tolist(), abs=1e-4)
    assert result.feeder.merged == {"5": "4"}
    assert feeder.max_amps[feeder.index["3"]] == 250


def test_a_pandapower_networks_own_voltage_band_is_kept(tmp_path, pp):
    net = low_voltage_network(pp, "hv", 0)
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.965, 1.055
    net.bus.loc[0, ["min_vm_pu", "max_vm_pu"]] = 1.02
    settings = imported(tmp_path, pp.to_json(net))[1].settings
    assert (settings.v_min_pu, settings.v_max_pu) == (0.965, 1.055)


def test_a_pandapower_three_winding_transformer_gives_its_voltages(tmp_path, pp):
    net = pp.create_empty_network()
    high, middle, low, far = (pp.create_bus(net, kv) for kv in (110, 20, 10, 10))
    pp.create_ext_grid(net, high)
    pp.create_transformer3w(net, high, middle, low, "63/25/38 MVA 110/20/10 kV")
    pp.create_line(net, low, far, 1, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_loads(net, [middle, low, far], [15, 20, 2], q_mvar=[6, 5, 1])
    ours = voltages_pu(imported(tmp_path, pp.to_json(net))[1])
    pp.runpp(net, numba=False)
    assert [ours[bus] for bus in "0123"] == pytest.approx(net.res_bus.vm_pu.tolist(), abs=1e-4)


def pgm_document(**data):
    source = {"id": 20, "node": 1, "status": 1, "u_ref": 1.02}
    return {
        "version": "1.0",
        "type": "input",
        "is_batch": False,
        "attributes": {},
        "data": data | {"source": [source]},
    }


def pgm_loads(**watts):
    fixed = {"status": 1, "type": 0}
    return [
        fixed | {"id": 30 + int(n[-1]), "node": int(n[-1]), "p_specified": p, "q_specified": p / 3}
        for n, p in watts.items()
    ]


def assert_as_power_grid_model(folder, document, nodes):
    from power_grid_model import PowerGridModel
    from power_grid_model.utils import json_deserialize

    theirs = PowerGridModel(json_deserialize(json.dumps(document))).calculate_power_flow()["node"]["u_pu"]
    ours = voltages_pu(imported(folder, json.dumps(document))[1])
    assert theirs[0] - theirs.min() > 0.02
    assert [ours[str(node)] for node in nodes] == pytest.approx([theirs[n - 1] for n in nodes], abs=1e-4)


@pytest.mark.parametrize("wires", ["abc", "abcn"])
def test_a_power_grid_model_asymmetric_line_gives_its_balanced_voltages(tmp_path, wires):
    """With equal phases, the balanced power flow is exact."""
    line = {"id": 10, "from_node": 1, "to_node": 2, "from_status": 1, "to_status": 1, "c0": 1e-6, "c1": 2e-5}
    for i, a in enumerate(wires):
        for b in wires[: i + 1]:
            line |= {
                f"r_{a}{b}": 0.1 + 0.1 * (a == "n") if a == b else 0.01,
                f"x_{a}{b}": 0.2 if a == b else 0.12 - 0.04 * (a == "n"),
            }
    nodes = [{"id": id, "u_rated": 400} for id in (1, 2)]
    document = pgm_document(node=nodes, asym_line=[line], sym_load=pgm_loads(node2=5e4))
    assert_as_power_grid_model(tmp_path, document, [1, 2])


@pytest.mark.parametrize(("tap_pos", "nodes"), [(0, [1, 2, 3]), (2, [2, 3])])
def test_a_power_grid_model_three_winding_transformer_gives_its_voltages(tmp_path, tap_pos, nodes):
    plate = {"id": 10, "uk_12": 0.09, "uk_13": 0.06, "uk_23": 0.05, "pk_12": 9e4, "pk_13": 4e4, "pk_23": 4e4}
    plate |= {"i0": 0.01, "p0": 2e4, "clock_12": 0, "clock_13": 0}
    plate |= {"tap_side": 0, "tap_pos": tap_pos, "tap_min": -3, "tap_max": 3, "tap_nom": 0, "tap_size": 1500}
    sides = {1: (110e3, 40e6), 2: (10e3, 30e6), 3: (6e3, 10e6)}
    for k, (volts, va) in sides.items():
        plate |= {f"node_{k}": k, f"status_{k}": 1, f"u{k}": volts, f"sn_{k}": va, f"winding_{k}": 1}
    document = pgm_document(
        node=[{"id": k, "u_rated": volts} for k, (volts, _) in sides.items()],
        three_winding_transformer=[plate],
        sym_load=pgm_loads(node2=2e7, node3=8e6),
    )
    assert_as_power_grid_model(tmp_path, document, nodes)


def test_a_network_fed_by_what_cannot_be_modelled_names_the_element(tmp_path):
    document = pgm_document(node=[{"id": 1, "u_rated": 400}], converter=[{"id": 9}])
    with pytest.raises(InputError, match=r'no closed branch .* cannot be modelled: "converter 9"'):
        imported(tmp_path, json.dumps(document))
