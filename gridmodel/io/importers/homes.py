"""A network's customers as microgrids: one for each load, with the generation and storage at its place."""

import math
import re
from dataclasses import dataclass, field
from typing import Any

from gridmodel.errors import InputError
from gridmodel.feeder import PHASES
from gridmodel.io.importers.network import Customer, Network, some
from gridmodel.io.importers.referral import Referred
from gridmodel.io.sitefile import RESERVED_NAMES
from gridmodel.io.tables.series import SeriesFile

MAX_HOMES = 2000  # of a site


@dataclass
class Homes:
    tables: list[dict[str, Any]] = field(default_factory=list)  # each a `[[microgrid]]`
    moved: list[tuple[str, list[complex]]] = field(default_factory=list)  # out of a bus's rows: kVA by phase
    notes: list[str] = field(default_factory=list)


def as_homes(network: Network, feeder: Referred, series: SeriesFile | None) -> Homes:
    """A power follows the column of `series` that has its element's name, and is otherwise constant."""
    homes, reached, taken = Homes(), set(feeder.buses), set(RESERVED_NAMES)
    places: dict[tuple[str, str | None], list[dict[str, Any]]] = {}
    uneven, constant, solar = [], [], []
    for customer in sorted(network.customers, key=lambda own: own.role != "load"):
        bus, total = feeder.merged.get(customer.bus, customer.bus), sum(customer.kva)
        key = {"load": "load_kw", "generator": "pv_kw", "storage": "battery"}[customer.role]
        kw = -total.real if key == "pv_kw" else total.real
        if bus not in reached or (kw < 0 and not customer.battery):
            continue
        if len(customer.phases) == 2 or (len(customer.phases) == 3 and len(set(customer.kva)) > 1):
            uneven.append(customer.element)
            continue
        phase = PHASES[customer.phases[0]] if len(customer.phases) == 1 else None
        place = places.setdefault((bus, phase), [])
        if not (home := next((own for own in place if key not in own and key != "load_kw"), None)):
            home = {"name": _name(customer, taken), "bus": bus, **({"phase": phase} if phase else {})}
            place.append(home := home | {"load_kw": 0})
            homes.tables.append(home)
        column = series.find(customer.label) if series and not customer.battery else None
        home[key] = customer.battery or column or float(f"{kw:.9g}")
        constant += [customer.element] * (not column and not customer.battery)
        solar += [customer.element] * (key == "pv_kw" and not customer.element.startswith("pvsystem"))
        lagging = key == "load_kw" and kw > 0 and total.imag > 0  # any other reactive power stays at the bus
        if lagging:
            home["power_factor"] = round(math.cos(math.atan2(total.imag, kw)), 6)
        homes.moved.append((bus, [kva if lagging else complex(kva.real) for kva in customer.kva]))
    if not 0 < len(homes.tables) <= MAX_HOMES:
        raise InputError(
            f"--homes: its loads make {len(homes.tables):,} microgrids, and a site has 1 to {MAX_HOMES:,}; "
            "leave the flag out, and add the [[microgrid]] tables that you need"
        )
    for elements, what in (
        (uneven, "on two phases or unequal on three, and so left in buses.csv"),
        (solar, "taken as solar power, which can be curtailed"),
        (constant, "constant, with no column of that name" if series else "constant, with no --series"),
    ):
        homes.notes += [f"{what}: {some(elements)}"] * bool(elements)
    return homes


def _name(customer: Customer, taken: set[str]) -> str:
    """One that is safe in an MQTT topic, and new."""
    stem = re.sub(r"[^A-Za-z0-9_-]+", "_", customer.label).strip("_-")[:56] or "home"
    name, count = stem, 1
    while name.casefold() in taken:
        name = f"{stem}_{(count := count + 1)}"
    taken.add(name.casefold())
    return name
