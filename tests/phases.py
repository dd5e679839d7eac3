"""Three-phase sites for tests: small ones by hand or by dice, and the IEEE European LV street."""

import numpy as np

from gridmodel import load_site
from tests.sites import battery, write_site

BRANCH = "from_bus,to_bus,r_ohm,x_ohm,r0_ohm,x0_ohm,max_amps"


def phase_site(folder, branches, microgrids, buses=(), feeder=None, **tables):
    """At 400 V. `branches` are rows under `BRANCH`, and `buses` rows of bus, kW, kvar and phase."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, header, rows in ("branches", BRANCH, branches), ("buses", "bus,p_kw,q_kvar,phase", buses):
        lines = [header, *(",".join(map(str, row)) for row in rows)]
        (folder / f"{name}.csv").write_text("\n".join(lines) + "\n")
    settings = {"buses": "buses.csv", "branches": "branches.csv", "substation": "0", "nominal_kv": 0.4}
    settings |= {"phases": 3} | (feeder or {})
    return load_site(write_site(folder, feeder=settings, microgrid=microgrids, **tables))


def one_cable(folder, microgrids, max_amps="", **options):
    """Each of these microgrids is on the phase of its name, at the end of a cable with a thin neutral."""
    homes = [{"name": name, "bus": "1", "phase": name} | own for name, own in microgrids.items()]
    return phase_site(folder, [("0", "1", 0.2, 0.05, 0.8, 0.08, max_amps)], homes, **options)


def random_site(folder, seed, count=16, meters=7, rated=False, **feeder):
    """Cables and overhead lines, closed switches, dead ends, and loads on one phase or all three."""
    dice, branches = np.random.default_rng(seed), []
    kinds = np.array([[1, 0.2, 4, 0.3], [1, 1, 2, 3.5], [0.2, 1, 0.1, 0.8], [0, 0, 0, 0]])
    for bus in range(1, count):
        ohms = kinds[dice.choice(4, p=[0.6, 0.25, 0.1, 0.05])] * dice.uniform(0.1, 0.5) / count
        amps = round(dice.uniform(40, 120)) if rated and dice.random() < 0.4 else ""
        above = bus - 1 if dice.random() < 0.7 else dice.integers(bus)
        branches.append((above, bus, *(f"{ohm:.8f}" for ohm in ohms), amps))
    phases = ["a", "b", "c", ""]
    places = dice.choice(4 * count, count // 3, replace=False)
    buses = [(k // 4, round(dice.uniform(-2, 3), 2), round(dice.random(), 2), phases[k % 4]) for k in places]
    homes = [
        {"name": f"m{n}", "bus": str(dice.integers(count)), "load_kw": 1, "power_factor": 0.9}
        | {"battery": battery()}
        | ({"phase": phase} if (phase := phases[dice.integers(4)]) else {})
        for n in range(meters)
    ]
    return phase_site(folder, branches, homes, buses, feeder)
