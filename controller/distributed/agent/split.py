"""Cutting a site into one folder for each party, with only that party's data in it."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomli_w

from adapters.acl import acl_text
from controller.distributed.admm.allocation import Allocator
from controller.distributed.admm.connections import Connections
from controller.distributed.admm.messages import OPERATOR
from controller.distributed.admm.views import neighbours
from controller.distributed.transport.party import FORMAT, PARTY_FILE, SITE_FILE
from controller.distributed.transport.topics import agent_user, party_grants
from controller.planning.fairness.refusal import refuse_fair
from gridmodel.assets.ev import Car
from gridmodel.errors import InputError, quoted
from gridmodel.io.sitesignals import beside, signal_places
from gridmodel.limits.steps import Steps
from gridmodel.site import Site

ACL_FILE, SERIES_FILE = "mosquitto.acl", "series.csv"
MAX_LIMIT_ROWS = 600_000
COMMON = ("format", "name", "timezone", "currency", "location", "control", "objective", "forecast", "tariff")
Document = dict[str, Any]


def folder_name(party: str) -> str:
    return party.removeprefix("@")


def party_files(site: Site, parsed: Document, plant: bool = False) -> dict[str, bytes]:
    """Every file of the split, by its path. `parsed` is the site file that `site` was built from."""
    refuse_fair(site, "admm")
    for name in site.index:
        if name.casefold() in (folder_name(OPERATOR), ACL_FILE):
            raise InputError(
                f"{site.path}: microgrid {quoted(name)}: the split needs this name; choose another"
            )
    files: dict[str, bytes] = {}
    signals, caps_kw = {}, _standing_export_kw(site)
    for party in (OPERATOR, *site.index):
        uses = _uses(site, party)
        document, tables = (
            _operator_site(site, parsed) if party == OPERATOR else _microgrid_site(site, parsed, party)
        )
        tables |= _add_signals(document, site, parsed, uses)
        broker = {key: value for key, value in parsed.get("mqtt", {}).items() if key in ("broker", "ca_file")}
        document["mqtt"] = broker | {"username": agent_user(party)}
        own = {
            PARTY_FILE: _party_file(site, party, caps_kw.get(party)),
            SITE_FILE: _site_file(site, party, document),
            **tables,
        }
        files |= {f"{folder_name(party)}/{name}": data for name, data in own.items()}
        signals[party] = list(uses)
    return files | {ACL_FILE: acl_text(party_grants(site, signals, plant)).encode()}


def _standing_export_kw(site: Site) -> dict[str, float]:
    if site.feeder is None:
        return {}
    return dict(zip(site.index, Allocator(Connections(site)).standing_export_kw().tolist(), strict=True))


def _party_file(site: Site, party: str, standing_export_kw: float | None) -> bytes:
    own: Document = {"role": "microgrid", "microgrid": party, "on_feeder": site.feeder is not None}
    if standing_export_kw is not None:
        own["standing_export_kw"] = standing_export_kw
    document = {"format": FORMAT, **({"role": "operator"} if party == OPERATOR else own), "site": SITE_FILE}
    return f"# Run with: coopgrid agent {PARTY_FILE}\n{tomli_w.dumps(document)}".encode()


def _site_file(site: Site, party: str, document: Document) -> bytes:
    others = "Each microgrid" if party == OPERATOR else "Each microgrid but the first"
    heading = (
        f"# What {folder_name(party)} knows of the site. {others} is only a proxy.\n"
        "# Keep [control], [objective], [tariff] and each link the same for all parties.\n"
    )
    return (heading + tomli_w.dumps(_with_absolute_paths(document, site.path.parent))).encode()


def _common(site: Site, parsed: Document) -> Document:
    document = {key: parsed[key] for key in COMMON if key in parsed}
    document["control"] = {**parsed.get("control", {}), "method": "admm"}
    document["tariff"] = {
        **parsed.get("tariff", {"import_price": 0.0}),  # islands need none, but their proxies do
        "metered_at": "substation" if site.metered_at_substation else "microgrid",
    }
    return document


def _operator_site(site: Site, parsed: Document) -> tuple[Document, dict[str, bytes]]:
    document, tables = _common(site, parsed), {}
    if site.feeder:
        document["feeder"] = dict(parsed["feeder"])
        for key in ("buses", "branches"):
            path = beside(site.path, f"feeder.{key}", parsed["feeder"][key])
            document["feeder"][key] = name = key + path.suffix
            tables[name] = path.read_bytes()
    document["microgrid"] = [
        m.model_dump(include={"name", "bus", "phase"}, exclude_none=True) for m in site.microgrids
    ]
    return document, tables


def _microgrid_site(site: Site, parsed: Document, name: str) -> tuple[Document, dict[str, bytes]]:
    document = _common(site, parsed) | ({"ocpp": parsed["ocpp"]} if "ocpp" in parsed else {})
    own = {key: value for key, value in parsed["microgrid"][site.index[name]].items() if key != "bus"}
    if cars := [asset for asset in site.microgrids[site.index[name]].assets if isinstance(asset, Car)]:
        own[Car.kind] = [  # a table of sessions may hold others' too, so its own are written out
            table | {"sessions": [dict(session) for session in car.sessions]} if car.sessions_file else table
            for table, car in zip(own[Car.kind], cars, strict=True)
        ]
    document["microgrid"] = [own, *({"name": other, "load_kw": 0} for other in neighbours(site, name))]
    links = zip(site.links, parsed.get("link", ()), strict=True)
    if own_links := [table for link, table in links if link in site.links_of(name)]:
        document["link"] = own_links
    return document, {}


def _uses(site: Site, party: str) -> dict[str, str]:
    """The signals that a party needs, each with a key that names it."""
    own = (site.feeder and site.feeder.settings) if party == OPERATOR else site.microgrids[site.index[party]]
    uses = {signal: str(place[-1]) for signal, place in signal_places((site.tariff, own))}
    shapes = site.feeder.shapes if site.feeder and party == OPERATOR else ()
    return {shape: "shape" for shape in shapes if isinstance(shape, str)} | uses


def _add_signals(
    document: Document, site: Site, parsed: Document, uses: Mapping[str, str]
) -> dict[str, bytes]:
    """A live source is kept as it is. A file may hold others' data too, so its values are written anew."""
    tables, files = {}, dict[str, bytes]()
    columns: dict[str, pd.Series[float]] = {}
    for name, key in uses.items():
        if name in site.sources and site.sources[name].live:
            tables[name] = parsed["signal"][name]
        elif name in site.limit_signals:
            file = f"limit{len(files) + 1}.csv"
            files[file] = _csv(
                {"limit_kw": _in_steps(site.limit_signals[name].steps, site.time_grid.seconds)}
            )
            tables[name] = {"file": file, "column": "limit_kw", "stamp": "start", "gaps": "unknown"}
        else:
            column = _unused(key, columns)  # by its key, as a signal's own name may suggest another unit
            columns[column] = site.signals.series(name)
            tables[name] = {"file": SERIES_FILE, "column": column, "stamp": "start", "gaps": "unknown"}
    if tables:
        document["signal"] = tables
    if not columns:
        return files
    if site.start:
        document["series"] = {
            "file": SERIES_FILE,
            "start": site.start.astimezone(site.zone),
            "gaps": "unknown",
        }
    return files | {SERIES_FILE: _csv(columns)}


def _csv(columns: Mapping[str, "pd.Series[float]"]) -> bytes:
    table = pd.concat(columns, axis=1).sort_index().rename_axis("time")
    return table.to_csv(date_format="%Y-%m-%dT%H:%M:%SZ", lineterminator="\n").encode()


def _in_steps(steps: Steps, slot_seconds: int) -> "pd.Series[float]":
    """At the longest step that keeps the limit's times; with too many rows, each minute's lowest."""
    edges = steps.starts[1:].round().astype(np.int64)
    seconds = int(np.gcd.reduce([slot_seconds, *edges]))
    if edges[-1] - edges[0] > MAX_LIMIT_ROWS * seconds:
        seconds = max(seconds, 60)
    starts = np.arange(edges[0] - edges[0] % seconds, edges[-1], seconds)
    kw, stale = steps.lowest(starts + 0.0, starts + float(seconds), np.inf)
    return pd.Series(np.where(stale, np.nan, kw), pd.to_datetime(starts, unit="s", utc=True))


def _unused(key: str, taken: Iterable[str]) -> str:
    same = sum(column.endswith(key) for column in taken)
    return f"no{same + 1}_{key}" if same else key


def _with_absolute_paths(value: Any, folder: Path) -> Any:
    """Secrets and certificates are never copied, so the keys that name them go on pointing at them."""
    if isinstance(value, list):
        return [_with_absolute_paths(item, folder) for item in value]
    if not isinstance(value, dict):
        return value
    return {
        key: str((folder / item).absolute())
        if key in ("token_file", "password_file", "ca_file", "cert_file", "key_file")
        and isinstance(item, str)
        else _with_absolute_paths(item, folder)
        for key, item in value.items()
    }
