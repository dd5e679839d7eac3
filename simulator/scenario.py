"""A scenario file: how the plant differs from its site file, and what goes wrong when."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Literal, TypeVar

from pydantic import AfterValidator, Field, field_validator

from gridmodel.errors import InputError, quoted, suggestion
from gridmodel.io.tomlfile import read_toml, validated
from gridmodel.settings.base import Factor, Fraction, NonNegative, Number, Positive, Table
from gridmodel.site import Site

Reading = Literal["soc", "load_kw", "renewable_kw", "battery_kw", "grid_kw", "voltage_pu"]
Seconds = Annotated[float, Field(strict=True, ge=0, le=3600)]
Settings = TypeVar("Settings", bound=Table)


class Timed(Table):
    """Minutes count from the plant's start, on the plant's clock."""

    after_minutes: NonNegative = 0.0
    minutes: Positive | None = None  # None: to the end


class AtMicrogrid(Timed):
    microgrid: str | None = None  # None: every simulated one


class Dropout(AtMicrogrid):
    """The device neither speaks nor hears."""

    kind: Literal["dropout"] = "dropout"


class Delay(AtMicrogrid):
    """Messages to and from the device come late."""

    kind: Literal["delay"] = "delay"
    seconds: Annotated[Positive, Field(le=3600)]


class Duplicates(AtMicrogrid):
    """Messages to and from the device come twice."""

    kind: Literal["duplicates"] = "duplicates"


class StuckSensor(AtMicrogrid):
    """A reading repeats the first value that it had during the fault."""

    kind: Literal["stuck_sensor"] = "stuck_sensor"
    reading: Reading


class BiasedSensor(AtMicrogrid):
    """A reading is `scale` x the truth + `offset`."""

    kind: Literal["biased_sensor"] = "biased_sensor"
    reading: Reading
    scale: Number = 1.0
    offset: Number = 0.0


class DeratedBattery(AtMicrogrid):
    """The battery keeps the fraction `share` of its power, and may say so in its telemetry."""

    kind: Literal["derated_battery"] = "derated_battery"
    share: Fraction
    reported: bool = Field(True, strict=True)


class CloudFront(AtMicrogrid):
    """Solar power falls to `share` of the series."""

    kind: Literal["cloud_front"] = "cloud_front"
    share: Fraction


class SocDrift(AtMicrogrid):
    """The SoC reading moves away from the truth by `per_hour`, and is right again when the fault ends."""

    kind: Literal["soc_drift"] = "soc_drift"
    per_hour: float = Field(ge=-1, le=1, strict=True)


class LoadStep(AtMicrogrid):
    """The load is `kw` higher than its series, and never below zero."""

    kind: Literal["load_step"] = "load_step"
    kw: Number


class UnmeteredLoad(AtMicrogrid):
    """Load that is in `grid_kw` and not in `load_kw`."""

    kind: Literal["unmetered_load"] = "unmetered_load"
    kw: NonNegative


class UnmeteredGeneration(AtMicrogrid):
    """Generation that is in `grid_kw` and not in `renewable_kw`. It takes no limit."""

    kind: Literal["unmetered_generation"] = "unmetered_generation"
    kw: NonNegative


class Outage(AtMicrogrid):
    """The grid fails, and the battery serves the load in backup. If `reported`, `on_grid` says so."""

    kind: Literal["outage"] = "outage"
    reported: bool = Field(default=False, strict=True)


class LinkTrip(Timed):
    """The link carries nothing."""

    kind: Literal["link_trip"] = "link_trip"
    link: str


Fault = (
    Dropout
    | Delay
    | Duplicates
    | StuckSensor
    | BiasedSensor
    | SocDrift
    | DeratedBattery
    | CloudFront
    | LoadStep
    | UnmeteredLoad
    | UnmeteredGeneration
    | Outage
    | LinkTrip
)


def _distinct_levels(pairs: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
    ordered = tuple(sorted(pairs))
    for (level, _), (following, _) in pairwise(ordered):
        if level == following:
            raise ValueError(f"the SoC {level:g} is there twice; give one [SoC, fraction] pair for it")
    return ordered


def _downwards(jump: tuple[float, float]) -> tuple[float, float]:
    if jump[0] <= jump[1]:
        raise ValueError("must be the higher reading and then the lower, such as [0.21, 0.19]")
    return jump


Taper = Annotated[
    tuple[tuple[Fraction, Fraction], ...], Field(max_length=100), AfterValidator(_distinct_levels)
]


class TrueBattery(Table):
    capacity_kwh: Positive | None = None
    max_charge_kw: NonNegative | None = None
    max_discharge_kw: NonNegative | None = None
    charge_efficiency: Factor | None = None
    discharge_efficiency: Factor | None = None
    initial_soc: Fraction | None = None
    charge_taper: Taper = ()  # (SoC, fraction of the rating that is left at and above it)
    discharge_taper: Taper = ()  # at and below it
    reports_limits: bool = Field(default=False, strict=True)  # in telemetry, with 0 when full or empty
    standby_kw: NonNegative = 0.0  # drawn from the stored energy
    soc_resolution: Factor | None = None
    soc_jump: Annotated[tuple[Fraction, Fraction], AfterValidator(_downwards)] | None = None
    soc_full_above: Factor | None = None  # the reading is 100% from this true SoC up


ChargerQuirk = Literal[
    "ignores_profiles",
    "kw_by_phase",
    "needs_remote_start",
    "never_expires",
    "only_energy",
    "only_level_0",
    "only_relative",
    "only_watts",
    "restarts_when_probed",
]


class TrueDevice(Table):
    """How a microgrid's controls and meters behave."""

    lag_seconds: Seconds = 0.0  # from a command to its effect
    ramp_kw_per_second: Positive | None = None
    own_mode: Literal["idle", "self_consumption"] = "idle"  # with no lease, or a released battery
    tracks_band: bool = Field(default=False, strict=True)
    follows_reactive: bool = Field(default=True, strict=True)
    own_kvar: Number = 0.0  # what its inverters absorb unless they follow a command
    load_by_phase: tuple[NonNegative, NonNegative, NonNegative] | None = None  # in proportion; None: even
    reads_phases: bool = Field(default=True, strict=True)
    report_seconds: Annotated[Seconds, Field(ge=0.001)] | None = None  # None: whenever it is asked
    report_delay_seconds: Seconds = 0.0
    late_seconds: dict[Reading, Seconds] = Field(default_factory=dict)  # older than their report's time
    charger_quirks: tuple[ChargerQuirk, ...] = ()  # of those on OCPP

    @field_validator("load_by_phase")
    @classmethod
    def _has_a_phase(cls, shares: tuple[float, ...] | None) -> tuple[float, ...] | None:
        if shares and not any(shares):
            raise ValueError("the load must be on some phase, such as [1, 0, 0]")
        return shares


class TrueLink(Table):
    resistance_ohm: NonNegative | None = None
    max_kw: NonNegative | None = None


class TrueFeeder(Table):
    load_scale: NonNegative = 1.0
    impedance_scale: NonNegative = 1.0


class Scenario(Table):
    format: Literal[1]
    battery: dict[str, TrueBattery] = Field(default_factory=dict)
    device: dict[str, TrueDevice] = Field(default_factory=dict)
    link: dict[str, TrueLink] = Field(default_factory=dict)
    feeder: TrueFeeder | None = None
    fault: tuple[Annotated[Fault, Field(discriminator="kind")], ...] = Field(default=(), max_length=10_000)

    def truth(self, site: Site) -> Site:
        """The site as the plant really is."""
        microgrids = tuple(
            m.with_batteries(partial(_overlaid, true=self.battery.get(m.name))) for m in site.microgrids
        )
        links = tuple(_overlaid(link, self.link.get(link.name)) for link in site.links)
        feeder = site.feeder
        if feeder and self.feeder:
            load, impedance = self.feeder.load_scale, self.feeder.impedance_scale
            feeder = replace(feeder, p_kw=load * feeder.p_kw, q_kvar=load * feeder.q_kvar)
            feeder = replace(feeder, r_ohm=impedance * feeder.r_ohm, x_ohm=impedance * feeder.x_ohm)
            feeder = replace(feeder, zero_sequence_ohm=impedance * feeder.zero_sequence_ohm)
        return replace(site, microgrids=microgrids, links=links, feeder=feeder)


def _overlaid(stated: Settings, true: Table | None) -> Settings:
    if true is None:
        return stated
    given = true.model_dump(include=set(vars(stated)), exclude_none=True, exclude_unset=True)
    return stated.model_copy(update=given)


def load_scenario(path: Path, site: Site) -> Scenario:
    """Read a scenario, and check that all it names is in the site."""
    scenario = validated(Scenario, read_toml(path), path)
    links = [link.name for link in site.links]
    with_battery = [microgrid.name for microgrid in site.microgrids if microgrid.battery]
    for name in scenario.battery:
        require_known(f"{path}: [battery]", "microgrid with a battery", name, with_battery)
    for name in scenario.device:
        require_known(f"{path}: [device]", "microgrid", name, site.index)
    for name in scenario.link:
        require_known(f"{path}: [link]", "link", name, links)
    if scenario.feeder and not site.feeder:
        raise InputError(f"{path}: [feeder]: {site.path.name} has no feeder; leave this table out")
    for number, fault in enumerate(scenario.fault, 1):
        if isinstance(fault, LinkTrip):
            require_known(f"{path}: fault {number}", "link", fault.link, links)
        elif fault.microgrid is not None:
            require_known(f"{path}: fault {number}", "microgrid", fault.microgrid, site.index)
    return scenario


def require_known(place: str, kind: str, name: str, known: Collection[str]) -> None:
    if name not in known:
        raise InputError(f"{place}: the site has no {kind} named {quoted(name)}{suggestion(name, known)}")
