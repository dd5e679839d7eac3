"""The site file as a whole."""

from typing import Literal, Self

from pydantic import Field, model_validator

from gridmodel.holidays import HolidayEntries
from gridmodel.settings.base import Name, Table
from gridmodel.settings.control import Control
from gridmodel.settings.equipment import Link, Microgrid
from gridmodel.settings.feeder import FeederSettings
from gridmodel.settings.forecast import ForecastSettings, Location
from gridmodel.settings.mqtt import MqttSettings
from gridmodel.settings.ocpp import OcppSettings
from gridmodel.settings.series import SeriesSettings
from gridmodel.settings.sources import Source
from gridmodel.settings.tariff import Tariff, Weights


class SiteDocument(Table):
    format: Literal[1]
    name: Name
    timezone: str = "UTC"
    currency: str = Field("EUR", min_length=1, max_length=8)
    holidays: HolidayEntries = Field((), max_length=1000)
    location: Location | None = None
    control: Control = Control()
    objective: Weights = Weights()
    forecast: ForecastSettings = ForecastSettings()
    series: SeriesSettings | None = None
    signal: dict[str, Source] = Field(default_factory=dict)
    tariff: Tariff
    feeder: FeederSettings | None = None
    microgrid: tuple[Microgrid, ...] = Field(min_length=1, max_length=2000)
    link: tuple[Link, ...] = Field((), max_length=5000)
    mqtt: MqttSettings = MqttSettings()
    ocpp: OcppSettings = OcppSettings()

    @model_validator(mode="before")
    @classmethod
    def _off_the_grid_nothing_is_bought(cls, table: object) -> object:
        if not (isinstance(table, dict) and isinstance(listed := table.get("microgrid"), list) and listed):
            return table
        off_grid = all(isinstance(m, dict) and m.get("off_grid") for m in listed)
        return {"tariff": {"import_price": 0.0}} | table if off_grid else table

    @model_validator(mode="after")
    def _the_method_can_be_fair(self) -> Self:
        if self.feeder and self.feeder.curtailment == "fair" and self.control.method != "sequential":
            raise ValueError(
                f'feeder.curtailment: the {self.control.method} method cannot plan "fair"; '
                'use the method sequential, or curtailment = "cheapest"'
            )
        return self
