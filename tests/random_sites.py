"""Seeded random sites, from a few houses to a megawatt feeder."""

import numpy as np

from gridmodel import load_site
from tests.sites import write_site


def random_site(folder, seed, harsh=False):
    """A radial site. A `harsh` one may have negative prices, export above import and limits out of reach."""
    rng = np.random.default_rng(seed)
    size_kw, money = 10 ** rng.uniform(0.3, 2.5), 10 ** rng.choice([0, 0, 2])
    slots, count = int(rng.integers(2, 25)), int(rng.integers(1, 8))

    def wave(low, high):
        return rng.uniform(low, high, slots).round(4)

    columns = {
        "price": money * wave(-0.3 if harsh and rng.random() < 0.5 else 0.05, 0.5),
        "shape": wave(0.3, 1),
    }
    tariff = {"import_price": "price", "metered_at": str(rng.choice(["substation", "microgrid"]))}
    if rng.random() < 0.6:
        columns["export"] = money * wave(-0.1, 0.4) if harsh else columns["price"] * rng.uniform(0.2, 1)
        tariff["export_price"] = "export"
    if rng.random() < 0.3:
        tariff["demand_charge_per_kw"] = money * rng.uniform(0.1, 15)
    losses = {key: money * rng.choice([0, 0.03, 0.3]) for key in ("feeder_loss", "battery_loss", "link_loss")}
    tables = {
        "control": {"slot_minutes": 30, "horizon_hours": slots / 2},
        "tariff": tariff,
        "objective": losses,
        "microgrid": [_microgrid(rng, f"m{n}", size_kw, money, harsh) for n in range(count)],
        "link": _links(rng, count, size_kw),
    }
    for n in range(count):
        columns[f"m{n}_load"] = size_kw * wave(0.1, 1.5)
        columns[f"m{n}_pv"] = size_kw * wave(-1, 5 if harsh else 2).clip(0)
    if rng.random() < 0.8:
        tables["feeder"] = _feeder(rng, folder, tables["microgrid"], size_kw, harsh)
    return load_site(write_site(folder, columns, **tables))


def _microgrid(rng, name, size_kw, money, harsh):
    microgrid = {
        "name": name,
        "load_kw": f"{name}_load",
        "pv_kw": f"{name}_pv",
        "power_factor": rng.uniform(0.85, 1),
    }
    if rng.random() < 0.6:
        microgrid["max_export_kw"] = size_kw * rng.choice([0, 0.5, 2])
    if rng.random() < 0.3:
        microgrid["max_import_kw"] = size_kw * rng.uniform(0.5 if harsh else 1.3, 2.5)
    if rng.random() < 0.85:
        battery = microgrid["battery"] = {
            "capacity_kwh": size_kw * rng.uniform(0.5, 4),
            "max_charge_kw": size_kw * rng.uniform(0.2, 1),
            "max_discharge_kw": size_kw * rng.uniform(0.2, 1),
            "charge_efficiency": rng.choice([0.85, 0.95, 1.0]),
            "discharge_efficiency": rng.choice([0.9, 1.0]),
            "min_soc": 0.15,
            "max_soc": 0.9,
            "initial_soc": rng.uniform(0, 1) if harsh else rng.uniform(0.4, 0.9),
            "reserve_soc": rng.choice([0, 0, 0.35]),
            "wear_cost_per_kwh": money * rng.choice([0, 0.02]),
        }
        if rng.random() < 0.7:
            battery["final_soc"] = [rng.uniform(0.2, 0.9) if harsh else battery["initial_soc"], 1.0]
    return microgrid


def _links(rng, count, size_kw):
    links = []
    for a in range(count):
        for b in range(a):
            if rng.random() < 1.5 / count:
                max_kw, lost_at_most = size_kw * rng.uniform(0.3, 3), rng.choice([0, 0.01, 0.1, 0.25])
                ends = {"from": f"m{a}", "to": f"m{b}"}
                links.append(
                    ends | {"resistance_ohm": 1000 * lost_at_most / max_kw, "voltage_kv": 1, "max_kw": max_kw}
                )
    return links


def _feeder(rng, folder, microgrids, size_kw, harsh):
    count = int(rng.integers(2, 30))
    parent = [-1, *(int(rng.integers(max(0, k - 3), k)) for k in range(1, count))]
    load_kw = size_kw * rng.uniform(0, 1, count)
    carried_kw = load_kw.copy()
    for microgrid in microgrids:
        microgrid["bus"] = str(rng.integers(count))
        carried_kw[int(microgrid["bus"])] += size_kw
    for k in range(count - 1, 0, -1):
        carried_kw[parent[k]] += carried_kw[k]
    r_ohm, drop = rng.uniform(0.05, 1, count), np.zeros(count)
    for k in range(1, count):
        drop[k] = drop[parent[k]] + r_ohm[k] * carried_kw[k] / 1000
    r_ohm *= rng.uniform(0.01, 0.09 if harsh else 0.045) / drop.max()  # the drop at full load, in pu on 1 kV
    branches = ["from_bus,to_bus,r_ohm,x_ohm,max_amps"]
    for k in range(1, count):
        amps = (
            (carried_kw[k] + size_kw / 5) / 3**0.5 * rng.uniform(0.6 if harsh else 1.1, 2)
            if rng.random() < 0.2
            else ""
        )
        branches.append(f"{parent[k]},{k},{r_ohm[k]:.9f},{r_ohm[k] * rng.uniform(0.2, 1.5):.9f},{amps}")
    buses = ["bus,p_kw,q_kvar,shape", *(f"{k},{kw:.4f},{0.4 * kw:.4f},shape" for k, kw in enumerate(load_kw))]
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "branches.csv").write_text("\n".join(branches))
    (folder / "buses.csv").write_text("\n".join(buses))
    tables = {"buses": "buses.csv", "branches": "branches.csv", "substation": "0", "nominal_kv": 1}
    return tables | {"substation_pu": rng.choice([1.0, 1.02, 1.045]) if harsh else 1.0}
