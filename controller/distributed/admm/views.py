"""What each party knows of a site. Every other party appears in it as a proxy, with a name alone."""

from dataclasses import dataclass, replace

import numpy as np

from gridmodel.mpc import Forecast, Sigmas, State
from gridmodel.settings.equipment import Microgrid
from gridmodel.signals import Signals
from gridmodel.site import Site


@dataclass(frozen=True)
class View:
    """One party's problem. A microgrid's own row is the first."""

    site: Site
    state: State
    forecast: Forecast


def neighbours(site: Site, name: str) -> list[str]:
    """The microgrids at the other ends of this one's links, in the links' order."""
    return [link.target if link.source == name else link.source for link in site.links_of(name)]


def shares_grid_power(site: Site, on_feeder: bool) -> bool:
    """With no feeder and no common meter, a microgrid's grid power is nobody else's concern."""
    return on_feeder or site.metered_at_substation


def microgrid_site(site: Site, name: str) -> Site:
    """One microgrid with its links and the common tariff, and no feeder."""
    proxies = (Microgrid(name=other, load_kw=0.0) for other in neighbours(site, name))
    return replace(
        _without_data(site),
        feeder=None,
        microgrids=(site.microgrids[site.index[name]], *proxies),
        links=site.links_of(name),
    )


def with_export_cap(own: Site, cap_kw: float | None) -> Site:
    """A microgrid's site, in which it exports no more than this."""
    if cap_kw is None:
        return own
    capped = own.microgrids[0].model_copy(update={"max_export_kw": min(cap_kw, -own.grid_limits_kw[0][0])})
    return replace(own, microgrids=(capped, *own.microgrids[1:]))


def meters_only(site: Site) -> Site:
    """The feeder, and where each microgrid stands on it."""
    meters = tuple(Microgrid(name=m.name, bus=m.bus, phase=m.phase) for m in site.microgrids)
    return replace(site, microgrids=meters, links=())


def operator_site(site: Site) -> Site:
    return meters_only(_without_data(site))


def _without_data(site: Site) -> Site:
    metered_at = "substation" if site.metered_at_substation else "microgrid"
    tariff = site.tariff.model_copy(update={"metered_at": metered_at})
    return replace(site, tariff=tariff, signals=Signals(site.time_grid, site.zone), sources={})


def microgrid_view(own: Site, whole: View) -> View:
    """The part of a whole site's state and forecast that the owner of `own` would see by itself."""
    site, state, forecast = whole.site, whole.state, whole.forecast
    rows = [site.index[name] for name in own.index]
    mine = np.arange(len(rows)) == 0
    links = [k for k, link in enumerate(site.links) if link in own.links]
    each, owner = state.each, site.assets["battery"].owner
    cells = [*rows, *np.flatnonzero(owner == rows[0])[1:]]
    owned = owner[cells] == rows[0]
    own_state = State(
        stored_kwh=each.stored_kwh[cells] * owned,
        max_charge_kw=each.max_charge_kw[cells] * owned,
        max_discharge_kw=each.max_discharge_kw[cells] * owned,
        controllable=state.controllable[rows] | ~mine,
        islanded=None if state.islanded is None else state.islanded[rows] & mine,
        max_link_kw=state.max_link_kw[links],
        peak_kw=np.zeros(own.peak_count)
        if site.metered_at_substation
        else (site.demand.by_charge(state.peak_kw)[:, rows] * mine).ravel(),
        later_kw=each.rated_kw[:, cells] * owned,
        max_kvar=state.max_kvar[rows] * mine if state.max_kvar is not None else None,
        own_kvar=state.own_kvar[rows] * mine if state.own_kvar is not None else None,
        device_floor_kwh=each.min_kwh(site)[cells] * owned,
        assets={
            group.kind: state.assets[group.kind].only(site.assets[group.kind].owner == rows[0])
            for group in own.assets.scheduled
        },
    )
    sigmas, kept = forecast.sigmas, mine[:, None]
    own_forecast = replace(
        forecast,
        load_kw=forecast.load_kw[rows] * kept,
        renewable_kw=forecast.renewable_kw[rows] * kept,
        shapes=forecast.shapes[:0],
        inputs={
            key: values[site.assets[kind].owner == rows[0]]
            for key, values in forecast.inputs.items()
            if (kind := key.partition(".")[0]) in own.assets
        },
        sigmas=sigmas
        and Sigmas(sigmas.load_kw[rows] * kept, sigmas.renewable_kw[rows] * kept, sigmas.shapes[:0]),
    )
    return View(own, own_state.with_each(own), own_forecast)


def operator_view(own: Site, whole: View) -> View:
    """The same for the operator: the prices, the feeder's other loads, and the peak at its own meter."""
    forecast, nothing = whole.forecast, np.zeros_like(whole.forecast.load_kw)
    state = State.initial(own)
    sigmas = forecast.sigmas and Sigmas(nothing, nothing, forecast.sigmas.shapes)
    return View(
        own,
        replace(state, peak_kw=whole.state.peak_kw) if own.metered_at_substation else state,
        replace(forecast, load_kw=nothing, renewable_kw=nothing, sigmas=sigmas, inputs={}),
    )
