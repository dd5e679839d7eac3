"""A microgrid's operating envelope: how far it may move its meter when it cannot see the feeder."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from pydantic import Field, ValidationError

from controller.control.headroom import FixedHeadroom, Headroom
from controller.control.policy import unbounded
from controller.distributed.admm.microgrid import Agreement
from gridmodel.arrays import Floats
from gridmodel.mpc import Forecast, State
from gridmodel.schedule import Step
from gridmodel.settings.base import Table
from gridmodel.site import Site
from simulator.check import PlantModel, Verdict
from simulator.inputs import Surroundings
from simulator.limits import TOLERANCE

SLACK_FRACTION = 0.02  # of the battery's rating, for one that tapers while its link runs on

log = logging.getLogger("controller.distributed")


@dataclass(frozen=True)
class Allowance:
    """What holds in one slot. With no highest value, there is no range: only `moved_kw` was agreed."""

    lowest_kw: float = -np.inf  # at the meter
    highest_kw: float = np.inf
    moved_kw: float = 0.0  # what battery and links add to the idle draw, in the agreed step
    sent_kw: Floats | float = 0.0  # (L,)
    kvar: float = 0.0  # the range holds only with this reactive power
    may_probe: bool = False  # no limit is so near that the operator needed the true reactive power

    @property
    def has_range(self) -> bool:
        return self.highest_kw < np.inf


class _Stored(Table):
    slot_seconds: int
    ranges_kw: dict[int, tuple[float, float]]  # by slot number
    standing_export_kw: float | None = Field(ge=0)
    on_file_kw: float | None  # the party file's cap at that time
    kvar: dict[int, float] = Field(default_factory=dict)  # by slot number, where a range needs any


class Envelope:
    """An allowance for each slot that the operator has checked, and a standing export cap for any other.

    Both are kept in the file that `path` names, as the others keep to their ranges while this agent restarts.
    """

    def __init__(self, site: Site, standing_export_kw: float | None, path: Callable[[], Path]) -> None:
        self.standing_export_kw = self._on_file_kw = standing_export_kw
        self._grid, self._path = site.time_grid, path
        self._allowances: dict[int, Allowance] = {}
        self._restore()

    def agree(self, agreement: Agreement) -> None:
        evaluation, ruling, forecast = agreement.evaluation, agreement.ruling, agreement.forecast
        if ruling.standing_export_kw is not None:
            self.standing_export_kw = ruling.standing_export_kw
        meter_kw, schedule = evaluation.grid_kw[0, : ruling.safe_slots], evaluation.schedule
        unmoved_kw = (forecast.load_kw - forecast.renewable_kw + schedule.curtail_kw)[0]
        if room := ruling.room:
            lowest_kw, highest_kw = meter_kw - room.down_kw, meter_kw + room.up_kw
        else:
            lowest_kw, highest_kw = np.minimum(meter_kw, self._standing_kw), meter_kw + np.inf
        first = self._grid.number(forecast.slots[0])
        self._allowances = {
            first + t: Allowance(
                lowest_kw[t],
                highest_kw[t],
                kw - unmoved_kw[t],
                schedule.sent_kw[:, t],
                schedule.reactive_kvar[0, t],
                may_probe=t not in ruling.kvar_slots,
            )
            for t, kw in enumerate(meter_kw)
        }
        self._store()

    def allowance(self, forecast: Forecast, kvar: float | None = None) -> Allowance:
        """For the forecast's first slot. With other `kvar` than was agreed, the standing cap holds too."""
        agreed = self._allowances.get(self._grid.number(forecast.slots[0])) or Allowance(self._standing_kw)
        if kvar is None or abs(kvar - agreed.kvar) <= TOLERANCE["kW"]:
            return agreed
        return Allowance(max(agreed.lowest_kw, self._standing_kw), sent_kw=agreed.sent_kw)

    @property
    def _standing_kw(self) -> float:
        return -np.inf if self.standing_export_kw is None else -self.standing_export_kw

    def _store(self) -> None:
        stored = _Stored(
            slot_seconds=self._grid.seconds,
            ranges_kw={n: (a.lowest_kw, a.highest_kw) for n, a in self._allowances.items() if a.has_range},
            standing_export_kw=self.standing_export_kw,
            on_file_kw=self._on_file_kw,
            kvar={n: a.kvar for n, a in self._allowances.items() if a.has_range and a.kvar},
        )
        path = self._path()
        try:
            draft = path.with_suffix(".new")
            draft.write_text(stored.model_dump_json(exclude_defaults=True))
            draft.replace(path)
        except OSError as error:
            log.warning(
                "%s: cannot be written, so a restart loses the agreed ranges: %s", path, error.strerror
            )

    def _restore(self) -> None:
        path = self._path()
        try:
            stored = _Stored.model_validate_json(path.read_bytes())
        except FileNotFoundError:
            return
        except (OSError, ValidationError) as error:
            cause = error.strerror if isinstance(error, OSError) else "it is damaged"
            log.warning("%s: %s; the party file's export cap holds until the next agreement", path, cause)
            return
        if stored.on_file_kw == self._on_file_kw:  # else the party file is the newer
            self.standing_export_kw = stored.standing_export_kw
        if stored.slot_seconds == self._grid.seconds:
            self._allowances = {
                n: Allowance(*kw, kvar=stored.kvar.get(n, 0.0))
                for n, kw in stored.ranges_kw.items()
                if kw[0] <= kw[1]
            }


class EnvelopedModel(PlantModel):
    """Passes a meter that is within its range, or no further out than with its battery idle.

    With no range, a step must also lie between idle and the agreed one, or go only as far as a limit needs.
    """

    def __init__(self, site: Site, envelope: Envelope) -> None:
        super().__init__(site)
        self._envelope, self._name = envelope, site.microgrids[0].name
        self._islanded = False  # at the latest check; an island is no concern of the feeder's
        self._max_kvar = site.microgrids[0].max_kvar  # at its command, likewise
        self._export_kw, self._import_kw = (float(kw[0]) for kw in site.grid_limits_kw)  # likewise

    def headroom(self, forecast: Forecast) -> Headroom:
        range_kw = unbounded(len(self._site.microgrids))
        range_kw[:, 0] = self._range_kw(self._allowance(forecast))
        return FixedHeadroom(range_kw)

    def may_track(self, forecast: Forecast) -> bool:
        return self._allowance(forecast).has_range

    def kvar(self, forecast: Forecast) -> Floats:
        kvar = np.zeros(len(self._site.microgrids))
        kvar[0] = np.clip(self._envelope.allowance(forecast).kvar, -self._max_kvar, self._max_kvar)
        return kvar

    def may_probe(self, forecast: Forecast) -> bool:
        return self._envelope.allowance(forecast).may_probe

    def cut_back(self, forecast: Forecast, step: Step) -> Step:
        """The links stay, since both ends must hold the same flow. Nothing is left under its minimum."""
        asset_kw, own = step.asset_kw.copy(), np.flatnonzero(self._site.assets.owner == 0)
        meter_kw = _idle_kw(forecast) + self._to_links_kw(step.sent_kw) + asset_kw[own].sum()
        over_kw = meter_kw - np.clip(meter_kw, *self._range_kw(self._allowance(forecast)))
        min_kw = np.concatenate([group.column("min_running_kw") for group in self._site.assets.values()])
        for row in own:
            cut_kw = np.clip(over_kw, min(asset_kw[row], 0.0), max(asset_kw[row], 0.0))
            if cut_kw and abs(asset_kw[row] - cut_kw) < min_kw[row]:
                cut_kw = asset_kw[row]
            asset_kw[row], over_kw = (
                asset_kw[row] - cut_kw,
                np.clip(over_kw - cut_kw, min(over_kw, 0.0), max(over_kw, 0.0)),
            )
        return replace(step, asset_kw=asset_kw, kvar=self.kvar(forecast) if self._max_kvar else None)

    def check(self, state: State, forecast: Forecast, step: Step) -> Verdict:
        verdict = super().check(state, forecast, step)
        self._islanded = bool(state.islands[0])
        self._export_kw, self._import_kw = (float(kw[0]) for kw in state.grid_limits_kw(self._site, forecast))
        self._max_kvar = 0.0 if state.max_kvar is None else float(state.max_kvar[0])
        if not verdict.safe or self._islanded:
            return verdict
        kvar, agreed_kvar = step.reactive_kvar[0], self._envelope.allowance(forecast).kvar
        if not min(agreed_kvar, 0.0) - TOLERANCE["kW"] <= kvar <= max(agreed_kvar, 0.0) + TOLERANCE["kW"]:
            agreed = f"the feeder's operator has agreed to {agreed_kvar:.4g} kvar"
            return replace(verdict, reasons=(f"{self._name} would absorb {kvar:.4g} kvar, and {agreed}",))
        allowance = self._envelope.allowance(forecast, kvar)
        meter_kw, idle_kw = verdict.grid_kw[0], float(self._physics.idle_kw(Surroundings.of(forecast))[0])
        unmoved_kw = _idle_kw(forecast) + self._physics.clipped(Surroundings.of(forecast), step).curtail_kw[0]
        reasons = [] if allowance.has_range else self._past_step(allowance, state, unmoved_kw, meter_kw)
        reasons = reasons or self._past_range(allowance, step, np.full(2, idle_kw), np.full(2, meter_kw))
        return replace(verdict, reasons=tuple(reasons))

    def past_agreement(self, forecast: Forecast, step: Step, idle_kw: Floats, ends_kw: Floats) -> list[str]:
        allowance = self._envelope.allowance(forecast, step.reactive_kvar[0])
        reasons = self._past_range(allowance, step, idle_kw[:, 0], ends_kw[:, 0])
        return [f"at the end of its range, {text}" for text in reasons]

    def _allowance(self, forecast: Forecast) -> Allowance:
        """With as much of the agreed reactive power as can be counted on."""
        return self._envelope.allowance(forecast, self.kvar(forecast)[0])

    def _range_kw(self, allowance: Allowance) -> tuple[float, float]:
        """The meter's own limits come first."""
        if self._islanded:
            return -np.inf, np.inf
        return min(allowance.lowest_kw, self._import_kw), max(allowance.highest_kw, self._export_kw)

    def _to_links_kw(self, sent_kw: Floats) -> float:
        return float(self._physics.link_draw_kw(sent_kw)[self._site.link_ends == 0].sum())

    def _past_range(self, allowance: Allowance, step: Step, idle_kw: Floats, ends_kw: Floats) -> list[str]:
        """Both arrays are (2,), for the low end and the high. An agreed link flow counts as idle."""
        agreed_kw = step.sent_kw.clip(np.minimum(allowance.sent_kw, 0.0), np.maximum(allowance.sent_kw, 0.0))
        linked_kw, (lowest_kw, highest_kw) = self._to_links_kw(agreed_kw), self._range_kw(allowance)
        past_kw = (
            ends_kw[0] < min(lowest_kw, idle_kw[0] + min(linked_kw, 0.0)) - TOLERANCE["kW"],
            ends_kw[1] > max(highest_kw, idle_kw[1] + max(linked_kw, 0.0)) + TOLERANCE["kW"],
        )
        agreed = (
            f"{lowest_kw:.4g} to {highest_kw:.4g} kW"
            if allowance.has_range
            else f"{lowest_kw:.4g} kW or more"
        )
        return [
            f"the meter of {self._name} would {f'show {kw:.4g} kW' if np.isfinite(kw) else 'have no bound'}, "
            f"and the feeder's operator has agreed to {agreed}"
            for kw in dict.fromkeys(ends_kw[list(past_kw)])
        ]

    def _past_step(self, allowance: Allowance, state: State, unmoved_kw: float, meter_kw: float) -> list[str]:
        limited_kw = np.clip(unmoved_kw, max(self._export_kw, allowance.lowest_kw), self._import_kw)
        allowed_kw = [0.0, allowance.moved_kw, limited_kw - unmoved_kw]
        slack_kw = TOLERANCE["kW"] + SLACK_FRACTION * max(state.max_charge_kw[0], state.max_discharge_kw[0])
        moved_kw, lowest_kw, highest_kw = meter_kw - unmoved_kw, min(allowed_kw), max(allowed_kw)
        if lowest_kw - slack_kw <= moved_kw <= highest_kw + slack_kw:
            return []
        return [
            f"{self._name} would move its meter by {moved_kw:.4g} kW, and the feeder's operator has agreed "
            f"to {lowest_kw + 0.0:.4g} to {highest_kw + 0.0:.4g} kW"
        ]


def _idle_kw(forecast: Forecast) -> float:
    return float(forecast.load_kw[0, 0] - forecast.renewable_kw[0, 0])
