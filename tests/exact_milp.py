"""A site's optimum as one MILP, from the meaning of its file alone. It shares no code with the planner.

It takes what `tests/mixed_sites.py` writes: hourly slots from midnight, with every time on the hour.
"""

import math
from collections import defaultdict
from itertools import pairwise

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import coo_array

BIG_KW, SLACK_KW = 80.0, 1e-3  # a held power may be off by half of what the check tolerates


def hour(text):
    return int(text[:2])


class Exact:
    """`held` gives each asset's and link's powers by (microgrid, name), so that a plan can be priced."""

    def __init__(self, document, columns, held=None):
        self.columns, self.held, self.slots = columns, held, range(len(columns["buy"]))
        self.bounds, self.whole, self.rows, self.bill = [], [], [], defaultdict(float)
        self.powers, self.cycled, self.flat_bill = {}, [], defaultdict(float)
        draws = {m["name"]: [[] for _ in self.slots] for m in document["microgrid"]}
        for link in document.get("link", ()):
            sent = [self.new(-link["max_kw"], link["max_kw"]) for _ in self.slots]
            self.power(("link", "link"), [[(v, 1)] for v in sent], draws[link["from"]])
            for t, v in enumerate(sent):
                draws[link["to"]][t].append((v, -1))
                self.cycled.append(size := self.new(0, BIG_KW))
                self.row([(size, 1), (v, 1)], low=0)
                self.row([(size, 1), (v, -1)], low=0)
        for microgrid in document["microgrid"]:
            self.microgrid(microgrid, document["tariff"], draws[microgrid["name"]])

    def new(self, low, high, cost=0.0, whole=False):
        self.bounds.append((low, high))
        self.whole.append(whole)
        self.bill[len(self.whole) - 1] = self.flat_bill[len(self.whole) - 1] = cost
        return len(self.whole) - 1

    def flag(self, cost=0.0):
        return self.new(0, 1, cost, whole=True)

    def row(self, terms, low=-np.inf, high=np.inf):
        self.rows.append((terms, low, high))

    def switched(self, low, high, cost=0.0, cost_on=0.0):
        kw, on = self.new(0, high, cost), self.flag(cost_on)
        self.row([(kw, 1), (on, -high)], high=0)
        self.row([(kw, 1), (on, -low)], low=0)
        return kw, on

    def power(self, key, terms, draws):
        self.powers[key] = terms
        for t in self.slots:
            draws[t] += terms[t]
            if self.held:
                self.row(terms[t], self.held[key][t] - SLACK_KW, self.held[key][t] + SLACK_KW)

    def microgrid(self, m, tariff, draws):
        load, sun, buy, sell = (self.columns[key] for key in (m["load_kw"], m["pv_kw"], "buy", "sell"))
        on_grid, meter = not m.get("off_grid"), []
        for t in self.slots:
            bought = self.new(0, m.get("max_import_kw", BIG_KW) * on_grid, buy[t])
            sold, importing = self.new(0, m.get("max_export_kw", BIG_KW) * on_grid, -sell[t]), self.flag()
            self.flat_bill[bought], self.flat_bill[sold] = np.mean(buy), -min(np.mean(sell), np.mean(buy) / 2)
            self.row([(bought, 1), (importing, -BIG_KW)], high=0)
            self.row([(sold, 1), (importing, BIG_KW)], high=BIG_KW)
            meter.append((bought, sold))
        for charge in tariff.get("demand", ()):
            peak = self.new(0, BIG_KW, charge["price_per_kw"])
            for t in range(hour(charge["start"]), hour(charge["end"])):
                self.row([(peak, 1), (meter[t][0], -1)], low=0)
        solar = [self.new(0, kw) for kw in sun]
        self.power((m["name"], "renewable"), [[(v, -1)] for v in solar], draws)
        if "shed_cost_per_kwh" in m:
            shed = [self.new(0, kw, m["shed_cost_per_kwh"]) for kw in load]
            self.power((m["name"], "load"), [[(v, -1)] for v in shed], draws)
        for battery in m.get("battery", ()):
            self.power(
                (m["name"], battery["name"]), self.battery(battery, meter, solar, m.get("off_grid")), draws
            )
        for kind in "ev", "deferrable", "thermal", "genset":
            for asset in m.get(kind, ()):
                self.power((m["name"], asset["name"]), getattr(self, kind)(asset), draws)
        for t, (bought, sold) in enumerate(meter):
            self.row([*draws[t], (bought, -1), (sold, 1)], -load[t], -load[t])

    def battery(self, b, meter, solar, forms_grid):
        size, least, standby, terms = b["capacity_kwh"], b.get("min_kw", 0), b.get("standby_kw", 0), []
        least *= not forms_grid  # it then follows any load
        stored = self.new(b["initial_soc"] * size, b["initial_soc"] * size)
        for t, (bought, sold) in enumerate(meter):
            charge, charging = self.switched(least, b["max_charge_kw"])
            discharge, discharging = self.switched(least, b["max_discharge_kw"], b["wear_cost_per_kwh"])
            self.row([(charging, 1), (discharging, 1)], high=1)
            before, stored = stored, self.new(b["min_soc"] * size, size)
            gain = [(charge, b["charge_efficiency"]), (discharge, -1 / b["discharge_efficiency"])]
            self.row([*gain, (before, 1), (stored, -1)], standby, standby)
            for key, flow, running in ("grid_charge", bought, charging), ("grid_export", sold, discharging):
                if not b.get(key, True):
                    self.row([(flow, 1), (running, BIG_KW)], high=BIG_KW)
            if rating := b.get("inverter_kw"):
                self.row([(solar[t], 1), (charge, -1), (discharge, 1)], -rating, rating)
            for level in (before, stored) if "charge_curve" in b else ():
                self.under_curve(charge, level, b["charge_curve"], size)
            terms.append([(charge, 1), (discharge, -1)])
            self.cycled += [charge, discharge]
        self.row([(stored, 1)], low=b["final_soc"] * size)
        return terms

    def under_curve(self, charge, level, curve, size):
        """The curve has no dip, so its least value in a slot is at an end. The level picks one segment."""
        picks = []
        for (left, left_kw), (right, right_kw) in pairwise([(0, curve[0][1]), *curve, (1, curve[-1][1])]):
            picks.append(pick := self.flag())
            slope = (right_kw - left_kw) / (right - left) / size
            self.row([(level, 1), (pick, -left * size)], low=0)
            self.row([(level, 1), (pick, size)], high=right * size + size)
            big = BIG_KW + abs(slope) * size
            self.row([(charge, 1), (level, -slope), (pick, big)], high=left_kw - slope * left * size + big)
        self.row([(pick, 1) for pick in picks], 1, 1)

    def ev(self, car):
        terms = [[] for _ in self.slots]
        for stay in car["sessions"]:
            hours = range(stay["arrival"].hour, stay["departure"].hour)
            for t in hours:
                terms[t] = [(self.switched(car["min_kw"], car["max_kw"])[0], 1)]
            need = stay["energy_kwh"] / car["efficiency"]
            self.row([terms[t][0] for t in hours], need, need + car["min_kw"] * bool(self.held))
        return terms

    def deferrable(self, load):
        terms, length = [[] for _ in self.slots], 1 if load["interruptible"] else load["hours"]
        starts = {t: self.flag() for t in range(hour(load["earliest"]), hour(load["latest"]) - length + 1)}
        self.row([(v, length) for v in starts.values()], load["hours"], load["hours"])
        for first, v in starts.items():
            for t in range(first, first + length):
                terms[t].append((v, load["kw"]))
        return terms

    def thermal(self, store):
        loss, terms = store["loss_kw_per_kelvin"], []
        kept, celsius = math.exp(-loss / store["kwh_per_kelvin"]), self.new(*[store["initial_c"]] * 2)
        for _ in self.slots:  # it tends towards ambient + (cop x kw - draw) / loss
            kw, before = self.new(0, store["max_kw"]), celsius
            celsius, drift = (
                self.new(store["min_c"], store["max_c"]),
                (1 - kept) * (20 - store["draw_kw"] / loss),
            )
            self.row([(celsius, 1), (before, -kept), (kw, -(1 - kept) * store["cop"] / loss)], drift, drift)
            terms.append([(kw, 1)])
        return terms

    def genset(self, g):
        runs = [
            self.switched(g["min_kw"], g["max_kw"], g["cost_per_kwh"], g["cost_per_hour"]) for _ in self.slots
        ]
        on = [self.new(0, 0), *(on for _, on in runs)]
        for t in self.slots:
            starting = [(on[t + 1], -1), (on[t], 1)]
            self.row([(self.flag(g["start_cost"]), 1), *starting], low=0)
            for later in on[t + 2 : t + 1 + g["min_run_minutes"] // 60]:
                self.row([(later, 1), *starting], low=0)
        return [[(kw, -1)] for kw, _ in runs]

    def solved(self, objective):
        """The powers by key, and the true bill; None if nothing is feasible."""
        entries = [(r, v, weight) for r, (terms, _, _) in enumerate(self.rows) for v, weight in terms]
        rows, variables, weights = zip(*entries, strict=True)
        matrix = coo_array((weights, (rows, variables)), shape=(len(self.rows), len(self.whole)))
        found = milp(
            [objective.get(v, 0.0) for v in range(len(self.whole))],
            constraints=LinearConstraint(matrix, *np.array([row[1:] for row in self.rows]).T),
            integrality=self.whole,
            bounds=Bounds(*np.array(self.bounds).T),
            options={"mip_rel_gap": 1e-6},
        )
        if found.x is None:
            return None
        powers = {
            key: [sum(found.x[v] * weight for v, weight in slot) for slot in terms]
            for key, terms in self.powers.items()
        }
        return powers, sum(found.x[v] * cost for v, cost in self.bill.items())

    def uncontrolled(self):
        """An objective: batteries and links as idle as they can be, loads early, and all the sun used."""
        objective = defaultdict(float, dict.fromkeys(self.cycled, 100.0))
        for (_, name), terms in self.powers.items():
            for t, slot in enumerate(terms):
                for v, weight in slot:
                    if name in ("load", "diesel"):
                        objective[v] += 1000.0 if name == "load" else 1.0
                    elif name != "link":
                        objective[v] += weight * (1 + t / 10)
        return objective


def bill_of(document, columns, powers):
    """What these powers cost; None if they break a rule."""
    model = Exact(document, columns, powers)
    found = model.solved(model.bill)
    return found and found[1]


def powers_of(plan):
    shown = plan.to_dict()
    powers = {
        (m, name): a["kw"] for m, own in shown["microgrids"].items() for name, a in own["assets"].items()
    }
    return powers | {("link", "link"): plan.sent_kw.sum(axis=0)}
