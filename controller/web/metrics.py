"""Prometheus metrics, in base units. A missing reading has no sample, and no device chooses a label."""

import math
from collections.abc import Iterable, Iterator, Mapping
from importlib.metadata import version
from typing import TYPE_CHECKING, Any, get_args

import numpy as np
from prometheus_client import (
    CollectorRegistry,
    Counter,
    Histogram,
    ProcessCollector,
    disable_created_metrics,
)
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from controller.control.decision import FallbackLevel
from controller.control.protection import Protection
from controller.control.records import Decided, Dispatched, News, SlotBegan, SlotRecord
from controller.control.tracking import Mode
from controller.daemon.status import Role, Status
from controller.web.documents import assets_document, link_kw, present_prices, setpoint_kw
from controller.web.envelopes import present_envelopes
from controller.web.meter_limits import meter_limits
from controller.web.phases import present_phases
from controller.web.reasons.assets import is_island, shed_kw, unmet_needs
from controller.web.regulation import NO_BAND, regulations
from gridmodel.messages import PHASES
from gridmodel.site import Site

if TYPE_CHECKING:
    from controller.daemon.daemon import Daemon

PREFIX = "coopgrid"
WATTS_PER_KW = 1e3
JOULES_PER_KWH = 3.6e6
PLAN_STATUSES = ("optimal", "limits_relaxed", "inexact", "failed")
SOLVE_BUCKETS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 20, 60)
ITERATION_BUCKETS = (2, 5, 10, 20, 40, 80, 160)
LATENESS_BUCKETS = (0.01, 0.05, 0.25, 1, 2.5, 5, 15, 60, 300)

READINGS = (  # metric, field of the telemetry, factor, help
    ("battery_soc_ratio", "soc", 1, "Measured state of charge."),
    ("battery_power_watts", "battery_kw", WATTS_PER_KW, "Measured battery power; positive charges."),
    ("grid_power_watts", "grid_kw", WATTS_PER_KW, "Measured grid power; positive imports."),
    ("load_power_watts", "load_kw", WATTS_PER_KW, "Measured load."),
    ("renewable_power_watts", "renewable_kw", WATTS_PER_KW, "Measured renewable output."),
    ("voltage_ratio", "voltage_pu", 1, "Measured voltage, per unit."),
    (
        "reactive_power_vars",
        "reactive_kvar",
        WATTS_PER_KW,
        "The inverters' reactive power; positive absorbs.",
    ),
)
BY_PHASE = (
    ("phase_power_watts", "phase_kw", WATTS_PER_KW, "Measured grid power in a phase; positive imports."),
    ("phase_current_amperes", "phase_amps", 1, "Measured current in a phase."),
    ("phase_voltage_ratio", "phase_pu", 1, "Measured voltage of a phase, per unit."),
)
SETPOINTS = (  # metric, field of the setpoint, help
    ("grid_expected_watts", "grid_kw", "Grid power that the plant model expects under the lease."),
    ("renewable_limit_watts", "renewable_limit_kw", "The limit on renewable output, while there is one."),
    ("reactive_setpoint_vars", "reactive_kvar", "Reactive power in the lease in force."),
)
REGULATION = (  # metric, field of the regulation, factor, help
    ("battery_expected_watts", "expected_kw", WATTS_PER_KW, "Battery power by the lease and the readings."),
    ("peak_cap_watts", "peak_cap_kw", WATTS_PER_KW, "The slot's mean import that discharging holds."),
    ("charging_cap_watts", "charging_cap_kw", WATTS_PER_KW, "The slot's mean import that ends charging."),
    ("stored_worth_per_joule", "worth_per_kwh", 1 / JOULES_PER_KWH, "Expected value of stored energy."),
)
BOUNDS = ("min", "max")


def registry_for(daemon: "Daemon") -> CollectorRegistry:
    disable_created_metrics()  # type: ignore[no-untyped-call]
    registry = CollectorRegistry()
    counters = _Counters(registry)
    daemon.listen(counters.hear)
    registry.register(_Gauges(daemon, counters))
    ProcessCollector(namespace=PREFIX, registry=registry)
    return registry


class _Counters:
    """What is counted as it happens."""

    def __init__(self, registry: CollectorRegistry) -> None:
        def counter(name: str, text: str, label: str = "", values: Iterable[str] = ()) -> Counter:
            made = Counter(name, text, [label] if label else [], PREFIX, registry=registry)
            for value in values:  # from zero, or `increase` would miss the first
                made.labels(value)
            return made

        def histogram(name: str, text: str, buckets: tuple[float, ...]) -> Histogram:
            return Histogram(name, text, (), PREFIX, registry=registry, buckets=buckets)

        self.plan_status: str | None = None
        self._solve = histogram("solve_duration_seconds", "Time taken by each solve.", SOLVE_BUCKETS)
        self._iterations = histogram("plan_iterations", "QPs or rounds for each plan.", ITERATION_BUCKETS)
        self._lateness = histogram("slot_lateness_seconds", "How late each slot began.", LATENESS_BUCKETS)
        self._missed = counter("slots_missed", "Slots that passed with no decision.")
        self._plans = counter("plans", "Solves, by how they ended.", "status", PLAN_STATUSES)
        self._decisions = counter(
            "decisions", "Decisions, by level of the fallback chain.", "rung", FallbackLevel
        )
        self._rejected = counter("rejected_steps", "Steps that the plant model rejected.")
        outcomes = ("accepted", "refused", "unanswered")
        self._setpoints = counter("setpoints", "Leases sent, by the device's answer.", "outcome", outcomes)

    def hear(self, news: News) -> None:
        match news:
            case SlotBegan():
                self._lateness.observe(max(news.late_seconds, 0.0))
                self._missed.inc(news.missed)
            case Decided(decision):
                self._decisions.labels(decision.rung).inc()
                self._rejected.inc(decision.rejected)
                if decision.solve_seconds is not None:
                    self._solve.observe(decision.solve_seconds)
                if decision.plan_status:
                    self._plans.labels(decision.plan_status).inc()
                    self.plan_status = decision.plan_status
                if decision.plan_status and decision.plan and decision.rung is FallbackLevel.PLAN:
                    self._iterations.observe(decision.plan.iterations)
            case Dispatched(setpoints, acks):
                for ack in map(acks.get, setpoints):
                    self._setpoints.labels(
                        "accepted" if ack and ack.accepted else "refused" if ack else "unanswered"
                    ).inc()


class _Gauges(Collector):
    """What is read off the daemon at each scrape, so that nothing outlives its source."""

    def __init__(self, daemon: "Daemon", counters: _Counters) -> None:
        self._daemon, self._counters, self._version = daemon, counters, version("coopgrid")

    def collect(self) -> Iterator[Metric]:
        site, status, history = self._daemon.site, self._daemon.status(), self._daemon.history()
        about = site.name, site.currency, self._version
        yield _gauges("info", "Always 1.", "site currency version", {about: 1})
        yield from _health(status)
        latest = self._counters.plan_status
        yield _one_of("plan_status", "1 for the latest solve's status.", "status", PLAN_STATUSES, latest)
        yield from _decision(site, status)
        yield from _devices(site, status)
        yield from _phases(site, status)
        yield from _envelopes(site, status)
        yield from _meter_limits(site, status)
        yield from _assets(site, status)
        yield from _shortfalls(site, status)
        yield from _regulation(site, status)
        yield _forecast_error(site, status, history[-1] if history else None)
        yield from _costs(site, status)
        yield from _feeds(status)


def _health(status: Status) -> Iterator[Metric]:
    yield _gauge("alive", "1 while the control loop makes progress.", status.alive)
    yield _gauge("ready", "1 while /readyz answers 200.", not status.problems)
    yield _one_of("role", "1 for this controller's role.", "role", get_args(Role), status.role)
    yield _gauge("paused", "1 while the operator has paused control.", status.commands.paused)
    yield _gauge("overrides", "Batteries under a manual override.", len(status.commands.overrides))
    yield _gauge("broker_connected", "1 while connected to the MQTT broker.", status.connected)
    dropped = "MQTT messages dropped as too large, too fast or unreadable."
    yield CounterMetricFamily(f"{PREFIX}_dropped_messages", dropped, status.dropped_messages)
    yield _gauge("store_failing", "1 while state cannot be recorded.", status.storage_error is not None)
    yield CounterMetricFamily(
        f"{PREFIX}_store_failures", "Failures of the state store.", status.storage_failures
    )


def _decision(site: Site, status: Status) -> Iterator[Metric]:
    decision = status.decision
    level = decision.rung if decision else None
    yield _one_of("rung", "1 for the fallback level in force.", "rung", FallbackLevel, level)
    voltages = decision.verdict.voltage_pu if site.feeder and decision and decision.verdict else None
    low, high = (None, None) if voltages is None else (voltages.min(), voltages.max())
    yield _gauge("feeder_lowest_voltage_ratio", "Lowest bus voltage by the plant model, per unit.", low)
    yield _gauge("feeder_highest_voltage_ratio", "Highest bus voltage by the plant model, per unit.", high)
    band = {"min": site.feeder.settings.v_min_pu, "max": site.feeder.settings.v_max_pu} if site.feeder else {}
    yield _gauges("feeder_voltage_limit_ratio", "The site file's voltage band, per unit.", "bound", band)


def _devices(site: Site, status: Status) -> Iterator[Metric]:
    devices = status.devices.items()
    fresh = {name: device.reading is not None for name, device in devices}
    yield _gauges("telemetry_fresh", "1 with a fresh, valid reading.", "microgrid", fresh)
    ages = {name: device.age_seconds for name, device in devices}
    yield _gauges("telemetry_age_seconds", "Age of the latest telemetry.", "microgrid", ages)
    problems = {name: len(device.problems) for name, device in devices}
    yield _gauges("telemetry_problems", "Faults found in the latest telemetry.", "microgrid", problems)
    states = {(name, str(s)): s in device.protections for name, device in devices for s in Protection}
    yield _gauges("protection", "1 for each protective state in force.", "microgrid state", states)
    setpoints = {name: setpoint_kw(device) for name, device in devices}
    yield _gauges(
        "battery_setpoint_watts", "Battery power in the lease in force.", "microgrid", setpoints, WATTS_PER_KW
    )
    for metric, key, factor, text in READINGS:
        yield _gauges(
            metric, text, "microgrid", {n: getattr(d.reading, key, None) for n, d in devices}, factor
        )
    for metric, key, text in SETPOINTS:
        commanded = {name: getattr(device.setpoint, key, None) for name, device in devices}
        yield _gauges(metric, text, "microgrid", commanded, WATTS_PER_KW)
    ratings = {
        m.name: max(m.battery.max_charge_kw, m.battery.max_discharge_kw) for m in site.microgrids if m.battery
    }
    yield _gauges(
        "battery_rating_watts", "The larger of a battery's two ratings.", "microgrid", ratings, WATTS_PER_KW
    )
    for metric, text, side in (
        ("link_power_watts", "Measured flow; positive from FROM to TO.", "reading"),
        ("link_setpoint_watts", "Flow in the lease in force.", "setpoint"),
    ):
        yield _gauges(
            metric, text, "link", {k.name: link_kw(status, k, side) for k in site.links}, WATTS_PER_KW
        )


def _phases(site: Site, status: Status) -> Iterator[Metric]:
    for metric, key, factor, text in BY_PHASE:
        read = {
            (name, phase): value
            for name, device in status.devices.items()
            for phase, value in zip(PHASES, getattr(device.reading, key, None) or (), strict=False)
        }
        yield _gauges(metric, text, "microgrid phase", read, factor)
    flow = present_phases(site, status.decision)
    voltages = dict(zip(PHASES, flow.voltage_pu.T, strict=True)) if flow else {}
    for end, pick in ("lowest", np.min), ("highest", np.max):
        text = f"A phase's {end} voltage by the plant model, per unit."
        ends = {phase: float(pick(pu)) for phase, pu in voltages.items()}
        yield _gauges(f"feeder_phase_{end}_voltage_ratio", text, "phase", ends)
    unbalance_pu = flow.unbalance_pu.max() if flow else None
    yield _gauge("feeder_unbalance_ratio", "The highest voltage unbalance by the plant model.", unbalance_pu)
    limit_pu = site.feeder.settings.max_unbalance_pu if site.feeder else None
    yield _gauge("feeder_unbalance_limit_ratio", "The site file's limit on unbalance.", limit_pu)


def _envelopes(site: Site, status: Status) -> Iterator[Metric]:
    found = present_envelopes(site, status).items()
    ends_kw = {(name, bound): own[f"grid_{bound}_kw"] for name, own in found for bound in BOUNDS}
    yield _gauges(
        "envelope_watts", "This slot's operating envelope.", "microgrid bound", ends_kw, WATTS_PER_KW
    )
    issued = {name: own["reason"] is None for name, own in found}
    yield _gauges("envelope_available", "1 while it has a range in this slot.", "microgrid", issued)


def _meter_limits(site: Site, status: Status) -> Iterator[Metric]:
    found = {(name, each.limit): each for name, own in meter_limits(site, status).items() for each in own}
    limits_kw = {key: each.kw for key, each in found.items()}
    yield _gauges(
        "meter_limit_watts", "A limit in force at a meter.", "microgrid limit", limits_kw, WATTS_PER_KW
    )
    stale = {(*key, each.signal): each.stale for key, each in found.items() if each.signal}
    yield _gauges(
        "meter_limit_stale", "1 while a limit's signal has no value.", "microgrid limit signal", stale
    )


def _assets(site: Site, status: Status) -> Iterator[Metric]:
    available: dict[tuple[str, ...], float] = {}
    values: dict[str, dict[tuple[str, ...], float | None]] = {"reading": {}, "setpoint": {}}
    for name, device in status.devices.items():
        microgrid = site.microgrids[site.index[name]]
        for asset, shown in zip(microgrid.assets, assets_document(microgrid, device).values(), strict=True):
            available[key := (name, asset.name, asset.kind)] = shown["available"]
            for channel in asset.channels:
                side = "setpoint" if channel.commanded else "reading"
                values[side][*key, channel.name, channel.unit] = shown[side].get(channel.name)
    yield _gauges("asset_available", "1 with the readings that it needs.", "microgrid asset kind", available)
    for side, found in values.items():
        text = f"An asset's {side}, in the channel's own unit."
        yield _gauges(f"asset_{side}", text, "microgrid asset kind channel unit", found)


def _shortfalls(site: Site, status: Status) -> Iterator[Metric]:
    own = [site.microgrids[site.index[name]] for name in status.devices]
    islands = {m.name: is_island(m, status) for m in own if m.off_grid or status.devices[m.name].reading}
    yield _gauges("island", "1 while it runs with no grid.", "microgrid", islands)
    shed = {m.name: shed_kw(site, m, status) for m in own}
    yield _gauges("shed_watts", "Load that is not served.", "microgrid", shed, WATTS_PER_KW)
    unmet = {(*at, r.limit, r.unit): r.amount for at, own in unmet_needs(site, status).items() for r in own}
    yield _gauges(
        "need_unmet", "By how much the plan misses an asset's need.", "microgrid asset limit unit", unmet
    )


def _regulation(site: Site, status: Status) -> Iterator[Metric]:
    found = regulations(site, status).items()
    modes = {(name, str(mode)): mode is r.mode for name, r in found if r.mode for mode in Mode}
    yield _gauges("mode", "1 for the mode in force.", "microgrid mode", modes)
    edges_kw = {(name, bound): kw for name, r in found for bound, kw in zip(BOUNDS, r.band_kw, strict=True)}
    yield _gauges("grid_band_watts", "The band for its own meter.", "microgrid bound", edges_kw, WATTS_PER_KW)
    shared_kw = next((r.substation_band_kw for _, r in found if r.substation_band_kw != NO_BAND), NO_BAND)
    shared = dict(zip(BOUNDS, shared_kw, strict=True))
    yield _gauges("substation_band_watts", "The band for a shared meter.", "bound", shared, WATTS_PER_KW)
    for metric, key, factor, text in REGULATION:
        yield _gauges(metric, text, "microgrid", {name: getattr(r, key) for name, r in found}, factor)


def _forecast_error(site: Site, status: Status, record: SlotRecord | None) -> Metric:
    text = "Forecast minus measured mean over the last slot, as forecast one slot ahead."
    errors_kw = {}
    if record and site.time_grid.number(status.time) - site.time_grid.number(record.start) <= 2:
        for name in status.devices:
            n = site.index[name]
            errors_kw[name, "load"] = record.forecast_load_kw[n] - record.load_kw[n]
            if not record.curtailed[n]:  # curtailed output says nothing of what was available
                errors_kw[name, "renewable"] = record.forecast_renewable_kw[n] - record.renewable_kw[n]
    return _gauges("forecast_error_watts", text, "microgrid quantity", errors_kw, WATTS_PER_KW)


def _costs(site: Site, status: Status) -> Iterator[Metric]:
    """Gauges, because a cost falls under a negative price and a saving falls while batteries fill."""
    prices = dict(zip(("import", "export"), present_prices(site, status) or (), strict=False))
    yield _gauges("price_per_joule", "This slot's price.", "direction", prices, 1 / JOULES_PER_KWH)
    yield _gauge("cost", "Cost since the daemon started, in the site's currency.", status.cost)
    yield _gauge("idle_cost", "The same with batteries and links idle.", status.idle_cost)
    yield _gauge("saving", "Idle cost minus cost.", status.idle_cost - status.cost)


def _feeds(status: Status) -> Iterator[Metric]:
    feeds = status.feeds.items()
    ages = {name: feed.age_seconds for name, feed in feeds}
    yield _gauges("feed_age_seconds", "Time since a feed last gave values.", "signal", ages)
    horizons = {name: feed.horizon_seconds for name, feed in feeds}
    yield _gauges("feed_horizon_seconds", "How far a feed's values reach past now.", "signal", horizons)
    failing = {name: feed.error is not None for name, feed in feeds}
    yield _gauges("feed_failing", "1 while a feed's latest attempt has failed.", "signal", failing)
    failures = CounterMetricFamily(f"{PREFIX}_feed_failures", "Failed attempts of a feed.", labels=["signal"])
    for name, feed in feeds:
        failures.add_metric([name], feed.failures)
    yield failures


def _gauge(name: str, text: str, value: float | None) -> Metric:
    known = value is not None and math.isfinite(value)
    return GaugeMetricFamily(f"{PREFIX}_{name}", text, value if known else None)


def _gauges(
    name: str, text: str, labels: str, values: Mapping[Any, float | None], factor: float = 1
) -> Metric:
    """With several `labels`, parted by spaces, the keys of `values` are tuples."""
    family = GaugeMetricFamily(f"{PREFIX}_{name}", text, labels=labels.split())
    for key, value in values.items():
        if value is not None and math.isfinite(value):
            family.add_metric(key if isinstance(key, tuple) else [key], value * factor)
    return family


def _one_of(name: str, text: str, label: str, states: Iterable[str], state: str | None) -> Metric:
    return _gauges(name, text, label, {str(each): each == state for each in states} if state else {})
