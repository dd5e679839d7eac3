"""Sites whose physics can be done by hand, and setpoints for them."""

from datetime import timedelta

from gridmodel import Setpoint, load_site
from tests.sites import START, battery, write_site

HOUR = timedelta(hours=1)
LINK = {"from": "a", "to": "b", "resistance_ohm": 10, "voltage_kv": 1, "max_kw": 20}  # 10 kW loses 1 kW


def house(folder, **changes):
    return load_site(
        write_site(folder, microgrid=[{"name": "house", "load_kw": 1, "battery": battery()} | changes])
    )


def write_rows(path, minutes, columns):
    rows = enumerate(zip(*columns.values(), strict=True))
    lines = [[(START + timedelta(minutes=k * minutes)).isoformat(), *map(str, row)] for k, row in rows]
    path.write_text("".join(",".join(cells) + "\n" for cells in [["time", *columns], *lines]))


def fine_site(folder, minutes, columns, changes=None, **tables):
    """A house in hourly slots, whose series has a row every `minutes`."""
    write_rows(folder / "series.csv", minutes, columns)
    microgrid = {"name": "house", "load_kw": "load", "battery": battery()} | (changes or {})
    return load_site(
        write_site(folder, **{"series": {"file": "series.csv"}, "microgrid": [microgrid]} | tables)
    )


def pair(folder, **tables):
    """Two microgrids and a link, with no feeder."""
    microgrids = [{"name": name, "load_kw": 10, "battery": battery()} for name in "ab"]
    return load_site(write_site(folder, **{"microgrid": microgrids, "link": [LINK]} | tables))


def on_feeder(folder, branches, microgrids, **tables):
    """At 1 kV, a load of P kW behind R ohm sees the larger root of V^2 - V + P R / 1000."""
    folder.mkdir(exist_ok=True)
    (folder / "buses.csv").write_text("bus,p_kw,q_kvar\nsub,0,0\n")
    header = ["from_bus", "to_bus", "r_ohm", "x_ohm", "max_amps"][: len(branches[0])]
    (folder / "branches.csv").write_text(
        "".join(",".join(map(str, row)) + "\n" for row in [header, *branches])
    )
    feeder = {"buses": "buses.csv", "branches": "branches.csv", "substation": "sub", "nominal_kv": 1}
    return load_site(write_site(folder, feeder=feeder, microgrid=microgrids, **tables))


def laterals(folder, a_kw, b_kw, **changes):
    """Microgrids a and b, each behind 1 ohm of its own: 47.5 kW brings either to 0.95 pu."""
    microgrids = [
        {"name": name, "bus": name, "load_kw": kw, "battery": battery(capacity_kwh=100)}
        | changes.get(name, {})
        for name, kw in (("a", a_kw), ("b", b_kw))
    ]
    links = [LINK | {"resistance_ohm": 0, "max_kw": changes.get("link_kw", 20)}]
    return on_feeder(folder, [("sub", "a", 1, 0), ("sub", "b", 1, 0)], microgrids, link=links)


def lease(battery_kw=0.0, at=START, length=HOUR, **changes):
    fields = {
        "id": "1",
        "issued_at": at,
        "valid_until": at + length,
        "battery_kw": battery_kw,
        "grid_kw": 0.0,
    }
    return Setpoint(**fields | changes)
