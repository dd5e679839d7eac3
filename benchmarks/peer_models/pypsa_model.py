"""PyPSA's rolling horizon, in MW, with piecewise-linear line losses. Runs in its own environment."""

import json
import logging
import sys
import time
from pathlib import Path

import numpy as np
import pypsa

LOSS_SEGMENTS = 8
LINK_FRACTION = 0.5  # of its rating: a link's efficiency is one number, so it is taken at this flow


def network(case):
    n, feeder = pypsa.Network(), case["feeder"]
    n.set_snapshots(range(case["slots"]))
    n.snapshot_weightings = n.snapshot_weightings * case["hours"]
    buses, load_mw = [f"bus {name}" for name in feeder["buses"]], np.array(feeder["p_kw"]) / 1000
    n.add("Bus", buses, v_nom=feeder["nominal_kv"])
    n.add("Load", buses, bus=buses, p_set=load_mw.T)
    below_mw = load_mw.max(axis=1)
    for m in case["microgrids"]:
        below_mw[m["bus"]] += (max(m["load_kw"]) + sum(link["max_kw"] for link in case["links"])) / 1000
    for k in range(len(buses) - 1, 0, -1):  # ratings that never bind, but place the loss segments well
        parent = feeder["parent"][k]
        below_mw[parent] += below_mw[k]
        impedance = {"r": feeder["r_ohm"][k], "x": feeder["x_ohm"][k]}
        n.add("Line", buses[k], bus0=buses[parent], bus1=buses[k], s_nom=1.1 * below_mw[k], **impedance)
    price = 1000 * np.array(case["import_price"])
    n.add("Generator", "grid", bus=buses[0], p_nom=100, p_min_pu=-1, marginal_cost=price)
    for m in case["microgrids"]:
        add_microgrid(n, m, buses[m["bus"]])
    for link in case["links"]:
        kept = 1 - link["resistance_ohm"] * LINK_FRACTION * link["max_kw"] / (1000 * link["voltage_kv"] ** 2)
        for a, b in (link["source"], link["target"]), (link["target"], link["source"]):
            n.add("Link", f"{a}>{b}", bus0=a, bus1=b, p_nom=link["max_kw"] / 1000, efficiency=kept)
    return n


def add_microgrid(n, m, bus):
    name, cells, battery = m["name"], f"{m['name']} cells", m["battery"]
    n.add("Bus", [name, cells])
    n.add("Link", f"{name} meter", bus0=bus, bus1=name, p_nom=10, p_min_pu=-m["max_export_kw"] / 10_000)
    n.add("Load", name, bus=name, p_set=np.array(m["load_kw"]) / 1000)
    n.add("Generator", name, bus=name, p_nom=1, p_max_pu=np.array(m["renewable_kw"]) / 1000)
    mwh, band = (
        battery["capacity_kwh"] / 1000,
        {"e_min_pu": battery["min_soc"], "e_max_pu": battery["max_soc"]},
    )
    n.add("Store", name, bus=cells, e_nom=mwh, e_initial=mwh * battery["initial_soc"], **band)
    kept, mw = battery["charge_efficiency"], battery["max_charge_kw"] / 1000
    n.add("Link", f"{name} in", bus0=name, bus1=cells, p_nom=mw, efficiency=kept)
    kept, mw = battery["discharge_efficiency"], battery["max_discharge_kw"] / 1000
    n.add("Link", f"{name} out", bus0=cells, bus1=name, p_nom=mw / kept, efficiency=kept)


def solve(case):
    n = network(case)

    def final_soc(n, snapshots):
        for m in case["microgrids"]:
            least_mwh = m["battery"]["final_soc"][0] * m["battery"]["capacity_kwh"] / 1000
            stored = n.model["Store-e"].sel(snapshot=snapshots[-1], name=m["name"])
            n.model.add_constraints(stored >= least_mwh, name=f"final {m['name']}")

    n.optimize.optimize_with_rolling_horizon(
        horizon=case["window"],
        overlap=case["window"] - 1,
        extra_functionality=final_soc,
        transmission_losses={"mode": "tangents", "segments": LOSS_SEGMENTS},
        solver_name="highs",
        log_to_console=False,
        io_api="direct",
        include_objective_constant=False,
    )
    sent, received, made = (1000 * frame for frame in (n.links_t.p0, -n.links_t.p1, n.generators_t.p))
    ends = [(link["source"], link["target"]) for link in case["links"]]
    return {
        "battery_kw": [
            list(sent[f"{m['name']} in"] - received[f"{m['name']} out"]) for m in case["microgrids"]
        ],
        "curtail_kw": [list(m["renewable_kw"] - made[m["name"]]) for m in case["microgrids"]],
        "sent_kw": [list(sent[f"{a}>{b}"] - sent[f"{b}>{a}"]) for a, b in ends],
    }


if __name__ == "__main__":
    pypsa.options.general.allow_network_requests = False
    pypsa.options.api.legacy_string_dtype = False
    logging.disable(logging.WARNING)
    case, began = json.loads(Path(sys.argv[1]).read_text()), time.process_time()
    Path(sys.argv[2]).write_text(json.dumps(solve(case) | {"seconds": time.process_time() - began}))
