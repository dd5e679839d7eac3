"""A scenario file: how the plant differs from its site file, and what goes wrong when."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal, TypeVar

from pydantic import Field

from gridmodel.errors import InputError, quoted, suggestion
from gridmodel.settings.base import Factor, NonNegative, Number, Positive, Share, Table
from gridmodel.site import Site
from gridmodel.tomlfile import read_toml, validated

Reading = Literal["soc", "load_kw", "renewable_kw", "battery_kw", "grid_kw", "voltage_pu"]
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
    """The battery keeps `share` of its power, and may say so in its telemetry."""

    kind: Literal["derated_battery"] = "derated_battery"
    share: Share
    reported: bool = Field(True, strict=True)


class CloudFront(AtMicrogrid):
    """Solar power falls to `share` of the series."""

    kind: Literal["cloud_front"] = "cloud_front"
    share: Share


class LinkTrip(Timed):
    """The link carries nothing."""

    kind: Literal["link_trip"] = "link_trip"
    link: str


Fault = Dropout | Delay | Duplicates | StuckSensor | BiasedSensor | DeratedBattery | CloudFront | LinkTrip


class TrueBattery(Table):
    capacity_kwh: Positive | None = None
    max_charge_kw: NonNegative | None = None
    max_discharge_kw: NonNegative | None = None
    charge_efficiency: Factor | None = None
    discharge_efficiency: Factor | None = None
    initial_soc: Share | None = None


class TrueLink(Table):
    resistance_ohm: NonNegative | None = None
    max_kw: NonNegative | None = None


class TrueFeeder(Table):
    load_scale: NonNegative = 1.0
    impedance_scale: NonNegative = 1.0


class Scenario(Table):
    format: Literal[1]
    battery: dict[str, TrueBattery] = Field(default_factory=dict)
    link: dict[str, TrueLink] = Field(default_factory=dict)
    feeder: TrueFeeder | None = None
    fault: tuple[Annotated[Fault, Field(discriminator="kind")], ...] = Field((), max_length=10_000)

    def truth(self, site: Site) -> Site:
        """The site as the plant really is."""
        microgrids = tuple(
            m.model_copy(update={"battery": _overlaid(m.battery, self.battery.get(m.name))})
            if m.battery
            else m
            for m in site.microgrids
        )
        links = tuple(_overlaid(link, self.link.get(link.name)) for link in site.links)
        feeder = site.feeder
        if feeder and self.feeder:
            load, impedance = self.feeder.load_scale, self.feeder.impedance_scale
            feeder = replace(feeder, p_kw=load * feeder.p_kw, q_kvar=load * feeder.q_kvar)
            feeder = replace(feeder, r_ohm=impedance * feeder.r_ohm, x_ohm=impedance * feeder.x_ohm)
        return replace(site, microgrids=microgrids, links=links, feeder=feeder)


def _overlaid(stated: Settings, true: Table | None) -> Settings:
    return stated.model_copy(update=true.model_dump(exclude_none=True)) if true else stated


def load_scenario(path: Path, site: Site) -> Scenario:
    """Read a scenario, and check that all it names is in the site."""
    scenario = validated(Scenario, read_toml(path), path)
    links = [link.name for link in site.links]
    with_battery = [microgrid.name for microgrid in site.microgrids if microgrid.battery]
    for name in scenario.battery:
        require_known(f"{path}: [battery]", "microgrid with a battery", name, with_battery)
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
