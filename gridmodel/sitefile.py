"""Reading a site file and the tables that it names."""

import os
import tomllib
from datetime import UTC
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from gridmodel.feeder import Branch, Bus, Feeder, build_feeder
from gridmodel.settings.document import SiteDocument
from gridmodel.settings.equipment import FeederSettings
from gridmodel.signals import Signals
from gridmodel.site import Site
from gridmodel.slots import SlotGrid


def load_site(path: str | os.PathLike[str]) -> Site:
    """Read and check a site file. Raises `InputError` with the place and cause of what is wrong."""
    path = Path(path)
    return build_site(tomllib.loads(path.read_text()), path)


def build_site(parsed: dict[str, object], path: Path) -> Site:
    """Check a parsed site file, and read the tables that it names beside `path`."""
    document = SiteDocument.model_validate(parsed)
    zone = ZoneInfo(document.timezone)
    signals = Signals(SlotGrid.for_zone(document.control.slot_minutes, zone), zone)
    if document.series:
        table = pd.read_csv(path.parent / document.series.file, index_col="time")
        table.index = pd.to_datetime(table.index, utc=True)
        for name in table:
            signals.update(str(name), table[name])
    start = document.series and document.series.start
    return Site(
        name=document.name,
        path=path,
        zone=zone,
        currency=document.currency,
        control=document.control,
        weights=document.objective,
        tariff=document.tariff,
        feeder=_read_feeder(document.feeder, path.parent) if document.feeder else None,
        microgrids=document.microgrid,
        links=document.link,
        signals=signals,
        start=start.astimezone(UTC) if start else None,
        sources=document.signal,
        forecast=document.forecast,
        location=document.location,
        mqtt=document.mqtt,
    )


def _read_feeder(settings: FeederSettings, folder: Path) -> Feeder:
    buses = pd.read_csv(folder / settings.buses, dtype={"bus": str}).to_dict("records")
    lines = pd.read_csv(folder / settings.branches, dtype={"from_bus": str, "to_bus": str}).to_dict("records")
    return build_feeder(
        settings,
        [Bus(b["bus"], b["p_kw"], b["q_kvar"], b.get("shape", 1.0), settings.buses) for b in buses],
        [
            Branch(
                b["from_bus"],
                b["to_bus"],
                b["r_ohm"],
                b["x_ohm"],
                b.get("max_amps", np.inf),
                settings.branches,
            )
            for b in lines
        ],
    )
