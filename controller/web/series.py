"""The last day's slots and the planned ones, for one microgrid or summed over the site."""

from collections.abc import Sequence

import numpy as np

from controller.control.records import SlotRecord
from controller.daemon.status import Status
from controller.planning.result import Plan
from controller.web.documents import last_day, local, present_plan
from gridmodel.arrays import Floats
from gridmodel.assets.base import Asset
from gridmodel.site import Site

P90_SIGMAS = 1.2816


def series_document(
    site: Site, status: Status, history: Sequence[SlotRecord], row: int | None
) -> dict[str, object]:
    rows = [site.index[name] for name in status.devices] if row is None else [row]
    found = present_plan(site, status)
    return {
        "past": _past(site, last_day(site, status, history), rows),
        "planned": _planned(site, *found, rows, one=row is not None) if found else {"slots": []},
    }


def _past(site: Site, records: Sequence[SlotRecord], rows: list[int]) -> dict[str, object]:
    """A sum with an unmeasured part is unmeasured. A microgrid with no battery has none to measure."""

    def stacked(key: str) -> Floats:  # (N, T)
        return np.array([getattr(r, key) for r in records]).reshape(len(records), len(site.microgrids)).T

    def channels(microgrid: str, asset: Asset) -> dict[str, object]:
        stored = [record.assets.get(microgrid, {}).get(asset.name, {}) for record in records]
        return {"kind": asset.kind} | {c.name: [s.get(c.name) for s in stored] for c in asset.measured()}

    capacity_kwh = site.batteries.capacity_kwh[:, None]
    stores = capacity_kwh > 0
    return {
        "slots": [local(site, record.start) for record in records],
        "import_price": [record.import_price for record in records],
        "export_price": [record.export_price for record in records],
        "load_kw": stacked("load_kw")[rows].sum(axis=0),
        "renewable_kw": stacked("renewable_kw")[rows].sum(axis=0),
        "battery_kw": np.where(stores, stacked("battery_kw"), 0.0)[rows].sum(axis=0),
        "soc": _soc(site, np.where(stores, stacked("soc") * capacity_kwh, 0.0), rows),
        "assets": {
            m.name: {asset.name: channels(m.name, asset) for asset in m.named_assets}
            for m in (site.microgrids[n] for n in rows)
            if m.named_assets
        },
    }


def _planned(site: Site, plan: Plan, first: int, rows: list[int], one: bool) -> dict[str, object]:
    forecast = plan.forecast.part(slice(first, None))
    assets: dict[str, dict[str, object]] = {}
    scheduled = {group.kind for group in site.assets.scheduled}
    for n, name, kind, k in plan.assets:
        if kind in scheduled and n in rows:
            outputs = {key: values[k, first:] for key, values in plan.outputs[kind].items()}
            assets.setdefault(plan.microgrids[n], {})[name] = {"kind": kind} | outputs
    planned: dict[str, object] = {
        "slots": [local(site, slot) for slot in forecast.slots],
        "estimated": forecast.estimated,
        "import_price": forecast.import_price,
        "export_price": forecast.export_price,
        "battery_kw": plan.battery_kw[rows, first:].sum(axis=0),
        "soc": _soc(site, plan.energy_kwh[:, first:], rows),
        "assets": assets,
    }
    if one:
        planned["local_price"] = plan.local_price[rows, first:][0]
    for name in ("load", "renewable"):
        planned[f"{name}_kw"] = mean_kw = getattr(forecast, f"{name}_kw")[rows].sum(axis=0)
        if forecast.sigmas:
            margin_kw = P90_SIGMAS * np.linalg.norm(getattr(forecast.sigmas, f"{name}_kw")[rows], axis=0)
            planned[f"{name}_p10_kw"] = np.maximum(mean_kw - margin_kw, np.minimum(mean_kw, 0.0))
            planned[f"{name}_p90_kw"] = mean_kw + margin_kw
    return planned


def _soc(site: Site, stored_kwh: Floats, rows: list[int]) -> Floats:
    soc: Floats = stored_kwh[rows].sum(axis=0) / (site.batteries.capacity_kwh[rows].sum() or np.nan)
    return soc
