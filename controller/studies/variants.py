"""A site with one thing changed."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from datetime import datetime

import numpy as np

from controller.studies.span import Span
from gridmodel.arrays import Floats
from gridmodel.assets.base import Asset
from gridmodel.assets.battery import Battery
from gridmodel.assets.deferrable import Deferrable
from gridmodel.assets.ev import Car, cars
from gridmodel.site import Site


def with_window(site: Site, hours: float) -> Site:
    return replace(site, control=site.control.model_copy(update={"horizon_hours": hours}))


def with_batteries(site: Site, changes: Callable[[Battery], dict[str, object]]) -> Site:
    microgrids = (m.with_batteries(lambda b: b.model_copy(update=changes(b))) for m in site.microgrids)
    return replace(site, microgrids=tuple(microgrids))


def with_links(site: Site, names: Collection[str]) -> Site:
    """The other links stay in their rows, rated at zero."""
    links = (link if link.name in names else link.model_copy(update={"max_kw": 0.0}) for link in site.links)
    return replace(site, links=tuple(links))


def closing(site: Site) -> Site:
    """The site as it must end a span, with batteries in their `closing_soc` and stores at `closing_c`."""
    site = with_final_c(site, closing_c(site))
    return with_batteries(site, lambda battery: {"final_soc": closing_soc(battery)})


def closing_c(site: Site) -> Floats:
    """(K,): the least temperature of each thermal store at a span's end, which is that of its thermostat."""
    stores = site.assets.get("thermal")
    return np.fmax(stores.column("thermostat_c"), stores.column("final_c")) if stores else np.empty(0)


def with_final_c(site: Site, final_c: Floats) -> Site:
    """Each thermal store ends with at least this (K,), as far as its band allows."""
    if not (stores := site.assets.get("thermal")):
        return site
    within_c = final_c.clip(stores.column("min_c"), stores.column("max_c"))
    return _with_assets(
        site, "thermal", [a.model_copy(update={"final_c": within_c.item(k)}) for k, _, a in stores]
    )


def with_whole_needs(span: Span) -> Span:
    """A car's stay or a load's window that outlasts the span needs nothing, as one way could put it off."""
    site = span.site
    if group := site.assets.get("deferrable"):
        loads = [a.until(span.end) for *_, a in group if isinstance(a, Deferrable)]
        site = _with_assets(site, "deferrable", loads)
    if group := site.assets.get("ev"):
        site = _with_assets(site, "ev", [_until(car, span.end) for car in cars(group)])
    return span if site is span.site else span.on(site)


def _until(car: Car, end: datetime) -> Car:
    sessions = (s if s.departure <= end else s.model_copy(update={"energy_kwh": 0.0}) for s in car.sessions)
    return car.model_copy(update={"sessions": tuple(sessions)})


def _with_assets(site: Site, kind: str, assets: Sequence[Asset]) -> Site:
    microgrids, owner = list(site.microgrids), site.assets[kind].owner
    for n in set(owner.tolist()):
        own = tuple(asset for asset, row in zip(assets, owner, strict=True) if row == n)
        microgrids[n] = microgrids[n].model_copy(update={kind: own})
    return replace(site, microgrids=tuple(microgrids))


def closing_soc(battery: Battery) -> tuple[float, float]:
    """No less than it began with, as far as its own `final_soc` and band allow."""
    lowest, highest = battery.final_soc or (0.0, 1.0)
    floor = max(battery.initial_soc, lowest, battery.min_soc, battery.reserve_soc)
    return min(floor, highest, battery.max_soc), highest


def closing_kwh(site: Site) -> Floats:
    """(N,): the minimum stored energy at a span's end."""
    socs = [closing_soc(m.battery)[0] if m.battery else 0 for m in site.microgrids]
    return site.batteries.capacity_kwh * socs


def has_forecast_noise(site: Site) -> bool:
    return bool(site.forecast.load_sigma) or any(m.forecast_sigma_kw for m in site.microgrids)


def without_feeder(span: Span) -> Span:
    """The same meters and prices, on a network with no loss and no limit."""
    return _copper_plate(span, "substation" if span.site.metered_at_substation else "microgrid")


def alone(span: Span) -> Span:
    """Each microgrid pays the same tariff at its own meter, and knows of no link and no feeder."""
    return span.on(with_links(_copper_plate(span, "microgrid").site, ()))


def _copper_plate(span: Span, metered_at: str) -> Span:
    """At a substation export earns the energy price by default. That is spelt out, so that it stays."""
    site, tariff = span.site, span.site.tariff
    if site.metered_at_substation and tariff.export_price is None:
        selling = (
            period.model_copy(
                update={"export_price": period.import_price, "import_price": None, "import_fee": None}
            )
            for period in tariff.period
        )
        spelt_out = {"export_price": tariff.import_price, "period": (*selling, *tariff.period)}
        tariff = tariff.model_copy(update=spelt_out)
    return span.on(replace(site, feeder=None, tariff=tariff.model_copy(update={"metered_at": metered_at})))
