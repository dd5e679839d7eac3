"""A site with one thing changed."""

from collections.abc import Callable, Collection
from dataclasses import replace

from controller.studies.span import Span
from gridmodel.arrays import Floats
from gridmodel.assets.battery import Battery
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
    """The site as it must end a span, with each battery in its `closing_soc`."""
    return with_batteries(site, lambda battery: {"final_soc": closing_soc(battery)})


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
