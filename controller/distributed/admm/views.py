"""What each party knows of a site. Every other party appears in it as a proxy, with a name alone."""

from dataclasses import dataclass, replace

import numpy as np

from gridmodel.limits.values import Limits
from gridmodel.mpc import Forecast, Sigmas, State
from gridmodel.settings.equipment import LIMIT_KEYS, Microgrid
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
    own = site.microgrids[site.index[name]]
    named = [getattr(own, key) for key in LIMIT_KEYS]
    return replace(
        _without_data(site),
        limit_signals={key: signal for key, signal in site.limit_signals.items() if key in named},
        feeder=None,
        microgrids=(own, *proxies),
        links=site.links_of(name),
    )


def with_export_cap(own: View, cap_kw: float | None) -> State:
    """A microgrid's state, in which it exports no more than this, nor than its first slot is planned for."""
    ahead = own.state.limits_ahead(own.site, own.forecast)
    kw = ahead.kw[..., 0].copy()
    kw[1, 0] = min(kw[1, 0], np.inf if cap_kw is None else cap_kw)
    return replace(own.state, limits=replace(own.state.limits_now(own.site), kw=kw))


def meters_only(site: Site) -> Site:
    """The feeder, and where each microgrid stands on it."""
    meters = tuple(Microgrid(name=m.name, bus=m.bus, phase=m.phase) for m in site.microgrids)
    return replace(site, microgrids=meters, links=())


def operator_site(site: Site) -> Site:
    return meters_only(_without_data(site))


def _without_data(site: Site) -> Site:
    metered_at = "substation" if site.metered_at_substation else "microgrid"
    tariff = site.tariff.model_copy(update={"metered_at": metered_at})
    signals = Signals(site.time_grid, site.zone)
    return replace(site, tariff=tariff, signals=signals, sources={}, limit_signals={})


def microgrid_view(own: Site, whole: View) -> View:
    """The part of a whole site's state and forecast that the owner of `own` would see by itself."""
    site, state, forecast = whole.site, whole.state, whole.forecast
    rows = [site.index[name] for name in own.index]
    mine = np.arange(len(rows)) == 0
    links = [k for k, link in enumerate(site.links) if link in own.links]
    each, owner = state.each, site.assets["battery"].owner
    cells = [*rows, *np.flatnonzero(owner == rows[0])[1:]]
    owned = owner[cells] == rows[0]
    limits, limits_kw = state.limits and state.limits.rows(rows), forecast.limits_kw
    own_state = State(
        limits=limits
        and Limits(np.where(mine, limits.kw, np.inf), limits.stale & mine, limits.uncommanded_kw * mine),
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
        limits_kw=None if limits_kw is None else np.where(kept, limits_kw[:, rows], np.inf),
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
        replace(forecast, load_kw=nothing, renewable_kw=nothing, sigmas=sigmas, inputs={}, limits_kw=None),
    )
