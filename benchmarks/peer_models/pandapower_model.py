"""pandapower's AC OPF, in MW, one slot at a time. Runs in the peer's own environment.

It has no time in it. So stored energy gets the day's mean price, and each slot's bounds keep the battery
in its band and its final SoC within reach. A slot that does not converge rests.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
import pandapower as pp


def network(case):
    net, feeder = pp.create_empty_network(), case["feeder"]
    band = {"min_vm_pu": feeder["v_min_pu"], "max_vm_pu": feeder["v_max_pu"]}
    pp.create_buses(net, len(feeder["buses"]), feeder["nominal_kv"], **band)
    pp.create_ext_grid(net, 0, vm_pu=feeder["substation_pu"])
    pp.create_poly_cost(net, 0, "ext_grid", cp1_eur_per_mw=0.0)
    pp.create_loads(net, net.bus.index, 0.0, controllable=False)
    for k, parent in list(enumerate(feeder["parent"]))[1:]:
        pp.create_line_from_parameters(net, parent, k, 1, feeder["r_ohm"][k], feeder["x_ohm"][k], 0, 100)
    limits = {"min_p_mw": 0.0, "max_p_mw": 0.0, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    for m in case["microgrids"]:
        unit = pp.create_sgen(net, m["bus"], 0.0, controllable=True, **limits)  # > 0 discharges
        pp.create_poly_cost(net, unit, "sgen", cp1_eur_per_mw=1000 * np.mean(case["import_price"]))
    return net


def solve(case, slots):
    net, hours, microgrids = network(case), case["hours"], case["microgrids"]
    cells = {key: np.array([m["battery"][key] for m in microgrids]) for key in microgrids[0]["battery"]}
    capacity, kept, given = cells["capacity_kwh"], cells["charge_efficiency"], cells["discharge_efficiency"]
    p_kw, q_kvar = np.array(case["feeder"]["p_kw"]), np.array(case["feeder"]["q_kvar"])
    for m in microgrids:
        p_kw[m["bus"]] += np.subtract(m["load_kw"], m["renewable_kw"])
    stored, battery_kw, failures = capacity * cells["initial_soc"], np.zeros((len(microgrids), slots)), 0
    for t in range(slots):
        reach = capacity * cells["final_soc"][:, 0] - (slots - 1 - t) * hours * kept * cells["max_charge_kw"]
        gains = (
            np.array([np.maximum(capacity * cells["min_soc"], reach), capacity * cells["max_soc"]]) - stored
        )
        powers = gains / hours / np.where(gains > 0, kept, 1 / given)
        lowest, highest = powers.clip(-cells["max_discharge_kw"], cells["max_charge_kw"])
        net.load["p_mw"], net.load["q_mvar"] = p_kw[:, t] / 1000, q_kvar[:, t] / 1000
        net.sgen["min_p_mw"], net.sgen["max_p_mw"] = -highest / 1000, -lowest / 1000
        net.poly_cost.loc[0, "cp1_eur_per_mw"] = 1000 * case["import_price"][t]
        try:
            pp.runopp(net)
            battery_kw[:, t] = (-1000 * net.res_sgen.p_mw.to_numpy()).clip(lowest, highest)
        except pp.OPFNotConverged:
            failures += 1
        stored = stored + hours * battery_kw[:, t] * np.where(battery_kw[:, t] > 0, kept, 1 / given)
    return {
        "battery_kw": battery_kw.tolist(),
        "curtail_kw": (0 * battery_kw).tolist(),
        "sent_kw": np.zeros((len(case["links"]), slots)).tolist(),
        "failures": failures,
    }


if __name__ == "__main__":
    case = json.loads(Path(sys.argv[1]).read_text())
    solve(case, 1)  # numba compiles here, off the clock
    began = time.process_time()
    found = solve(case, case["slots"])
    Path(sys.argv[2]).write_text(json.dumps(found | {"seconds": time.process_time() - began}))
