"""Seeded small sites with every kind of asset, and how near a method comes to their exact optimum.

`python -m tests.mixed_sites FIRST LAST` prints that for a range of seeds.
"""

import random
import sys
import tempfile
from pathlib import Path

import numpy as np

import controller
from gridmodel import load_site
from tests.cars import stay
from tests.exact_milp import Exact, bill_of, powers_of
from tests.sites import write_site

SLOTS = 10


def mixed_site(seed):
    """The tables and the columns of a site: a house, an island, or one of each with a link."""
    rng = random.Random(seed)
    buy = [round(rng.uniform(-0.1 if seed % 7 == 0 else 0.08, 0.5), 3) for _ in range(SLOTS)]
    columns = {"buy": buy, "sell": [round(min(p, 0.3) * rng.uniform(0.2, 1.1), 3) for p in buy]}
    tables = {"tariff": {"import_price": "buy", "export_price": "sell"}, "microgrid": []}
    for name in [["house"], ["house"], ["island"], ["house"], ["house", "island"]][seed % 5]:
        peak_kw = rng.uniform(2, 9)
        columns[f"{name}_load"] = [round(rng.uniform(0.3, 3), 2) for _ in buy]
        columns[f"{name}_pv"] = [round(peak_kw * max(np.sin((t - 1) / 2.3), 0.0), 2) for t in range(SLOTS)]
        tables["microgrid"].append(_microgrid(rng, name))
    if len(tables["microgrid"]) > 1:
        tables["link"] = [
            {"from": "house", "to": "island", "resistance_ohm": 0, "voltage_kv": 1, "max_kw": 2}
        ]
    if rng.random() < 0.4:
        tables["tariff"]["demand"] = [
            {"price_per_kw": round(rng.uniform(0.1, 1), 2), "start": f"{a:02}:00", "end": f"{b:02}:00"}
            for a, b in ((0, SLOTS), (5, 8))
        ]
    return tables, columns


def _microgrid(rng, name):
    def some(chance, **keys):
        return keys if rng.random() < chance else {}

    def size(low, high):
        return round(rng.uniform(low, high), 2)

    def battery(k):
        cells = {"name": f"b{k}", "capacity_kwh": size(4, 12), "max_charge_kw": size(2, 5)}
        cells |= {"max_discharge_kw": size(2, 5), "charge_efficiency": size(0.85, 1), "min_soc": 0.1}
        cells |= {"discharge_efficiency": size(0.85, 1), "wear_cost_per_kwh": size(0, 0.03)}
        cells |= {"initial_soc": size(0.3, 0.8), "final_soc": size(0.1, 0.4)}
        cells |= (
            some(0.35, grid_charge=False) | some(0.35, grid_export=False) | some(0.3, min_kw=size(0.3, 1.5))
        )
        curve = [[size(0.3, 0.5), size(3, 6)], [size(0.6, 0.75), size(1, 3)], [size(0.8, 0.95), size(0.3, 1)]]
        cells |= some(0.3, charge_curve=curve) | some(0.3, standby_kw=size(0.01, 0.08))
        return cells | some(0.4 * (k == 0), inverter_kw=size(2.5, 6))

    def car(k):
        arrival, keys = rng.randrange(5), {"max_kw": size(5, 11), "min_kw": rng.choice([0, 1.4, 4.1])}
        session = stay(arrival, rng.randrange(arrival + 3, SLOTS + 1), size(4.2, 13))
        return {"name": f"car{k}", "efficiency": size(0.9, 1), "sessions": [session]} | keys

    m = {"name": name, "load_kw": f"{name}_load", "pv_kw": f"{name}_pv"}
    m["battery"] = [battery(k) for k in range(rng.choice([1, 1, 2]))]
    washer = {
        "name": "washer",
        "kw": size(1, 3),
        "hours": rng.randint(1, 3),
        "interruptible": rng.random() < 0.5,
    }
    washer |= {"earliest": f"{rng.randrange(4):02}:00", "latest": f"{rng.randint(7, SLOTS):02}:00"}
    tank = {"name": "tank", "max_kw": size(1.5, 3), "cop": size(1, 3), "kwh_per_kelvin": size(0.2, 0.5)}
    tank |= {"loss_kw_per_kelvin": 0.004, "min_c": 45, "max_c": 65, "initial_c": 50, "draw_kw": size(0.2, 1)}
    m |= some(0.5, deferrable=[washer]) | some(0.4, thermal=[tank])
    diesel = {"name": "diesel", "max_kw": 8, "min_kw": size(1, 3), "cost_per_kwh": size(0.2, 0.4)}
    diesel |= {
        "cost_per_hour": size(0, 0.8),
        "start_cost": size(0, 1),
        "min_run_minutes": 60 * rng.randrange(4),
    }
    if name == "island":
        shedding = {} if m.keys() & {"deferrable", "thermal"} else {"shed_cost_per_kwh": size(0.8, 3)}
        return m | {"off_grid": True, "genset": [diesel]} | shedding
    m |= some(0.6, ev=[car(k) for k in range(rng.randint(1, 2))]) | some(0.15, genset=[diesel])
    return m | some(0.5, max_import_kw=size(7, 12)) | some(0.3, max_export_kw=size(0, 4))


def lost_fractions(folder, seed, methods):
    """Of the possible saving over running uncontrolled; infinite for a plan that breaks a rule.

    The baseline "flat" is the optimum under the mean prices. None for a site that cannot meet its needs.
    """
    tables, columns = mixed_site(seed)
    exact, site = Exact(tables, columns), load_site(write_site(folder, columns, **tables))
    if not (best := exact.solved(exact.bill)):
        return None
    saving, lost = exact.solved(exact.uncontrolled())[1] - best[1], {}
    for method in methods:
        if method == "flat":
            bill = exact.solved(exact.flat_bill)[1]
        else:
            plan = controller.plan(site, method=method)
            bill = bill_of(tables, columns, powers_of(plan))
            bill = bill and max(bill, plan.objective)  # the slack in that audit must not flatter it
        lost[method] = np.inf if bill is None else (bill - best[1]) / max(saving, 0.01)
    return lost


if __name__ == "__main__":
    found = {}
    for seed in range(*map(int, sys.argv[1:3])):
        with tempfile.TemporaryDirectory() as folder:
            if lost := lost_fractions(Path(folder), seed, ("sequential", "admm", "flat")):
                found[seed] = lost
    for method in "sequential", "admm", "flat":
        each = {seed: lost[method] for seed, lost in found.items()}
        over = {seed: f"{lost:.2%}" for seed, lost in each.items() if lost > 0.005}
        print(f"{method}: {len(each) - len(over)} of {len(each)} within 0.5%;", end=" ")
        print(
            f"median {np.median([*each.values()]):.3%}, worst {max(each.values()):.3%}",
            over if method != "flat" else "",
        )
