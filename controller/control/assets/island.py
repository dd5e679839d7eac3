"""An island's balance, with no solver. The battery forms the grid, so all else keeps it within its range."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from controller.control.assets.base import AssetControl
from controller.control.assets.battery import reach_kw
from controller.control.assets.genset import GensetControl
from gridmodel.arrays import Flags, Floats
from gridmodel.messages import Setpoint
from gridmodel.mpc import Forecast, State
from gridmodel.schedule import Step
from simulator.gate import NEGLIGIBLE_KW
from simulator.physics import Physics

PROBE_FRACTION = 0.25  # of the battery's charge rating: how far supply leads a load that may be hidden


@dataclass(frozen=True)
class Balanced:
    step: Step  # an island's battery is not commanded: its power here is what the rest leaves to it
    takes_kw: Floats  # (N,) the most that the device which forms the grid could take


class IslandBalance:
    """One slot or cycle. Microgrids that are on the grid keep their powers, though a link may be cut back."""

    def __init__(
        self,
        physics: Physics,
        controls: Mapping[str, AssetControl],
        state: State,
        present: Forecast,
        hours: Floats | float,
        aim_kwh: Floats | float = np.inf,
    ) -> None:
        """`hours` (N,) is how long the stored energy must last; `aim_kwh` (K,) may lower the reserve."""
        self._physics, self._site, self._controls = physics, (site := physics.site), controls
        self._state = state
        self._here: Flags = state.islands & state.controllable
        self._ranges_kw = {k: c.range_kw(state, present) for k, c in controls.items() if k in state.assets}
        self._flexible = [kind for kind in self._ranges_kw if kind not in ("genset", "load")]
        self._load_kw, self._sun_kw = present.load_kw[:, 0], present.renewable_kw[:, 0]
        owner, total = site.assets["battery"].owner, site.batteries_at_meters
        self._owner, hours = owner, np.broadcast_to(hours, self._here.shape)[owner]
        lowest_kw, highest_kw = reach_kw(site, state, hours, aim_kwh)
        # The sun that a shared inverter cannot pass is stored, or lost.
        behind_kw = self._sun_kw[owner] - site.each_battery.inverter_kw
        self._highest_kw = np.minimum(highest_kw, self._sun_kw[owner] + site.each_battery.inverter_kw)
        self._lowest_kw = behind_kw.clip(lowest_kw, self._highest_kw)
        self._deepest_kw = behind_kw.clip(reach_kw(site, state, hours, 0.0)[0], self._highest_kw)
        self._usable_kw = self._sun_kw - total((behind_kw - self._highest_kw).clip(0))
        self._uncurtailable_kw = self._usable_kw * ~site.can_curtail

    def balanced(
        self, step: Step, frugal: bool = False, leases: Mapping[str, Setpoint] | None = None
    ) -> Balanced:
        """`step` made to balance. What it sheds may be shed first. If `frugal`, needs get only a surplus."""
        self._kw, self._sent_kw = {kind: step[kind].copy() for kind in self._ranges_kw}, step.sent_kw.copy()
        planned_shed_kw = -self._at_meters("load")
        self._move("load", planned_shed_kw)
        self._form_grid(self._site.formed_by_genset & (planned_shed_kw < NEGLIGIBLE_KW))
        for kind in self._flexible if frugal else ():
            self._move(kind, -self._short_kw(0 * self._lowest_kw))
        # A plan may shed to keep the reserve, but not in a power cut, which is what that reserve is for.
        kept_kw = np.where(self._site.off_grid[self._owner], self._lowest_kw, self._deepest_kw)
        self._move("load", -np.minimum(self._short_kw(kept_kw), planned_shed_kw))
        self._cover(self._lowest_kw)
        self._absorb()
        for _ in range(2 if self._site.links else 0):  # a link that is cut back is missed at its other end
            self._cut_links(self._short_kw(self._deepest_kw), 1)
            self._cut_links(self._surplus_kw(self._uncurtailable_kw), -1)
            self._cover(self._lowest_kw)
            self._absorb()
        for kind in (*self._flexible, "load"):
            self._move(kind, -self._short_kw(self._deepest_kw))
        self._absorb()
        self._allow_for_hidden_load()
        self._allow_for_lagging_gensets(leases or {})
        return self._result(step)

    def _allow_for_hidden_load(self) -> None:
        """Where shedding is not reported, load that an empty battery drops is not read. So it must charge."""
        if "genset" not in self._kw:
            return
        site, reported = self._site, self._state.assets["load"].available
        hidden = self._here & (site.batteries_at_meters(self._deepest_kw) > -NEGLIGIBLE_KW)
        hidden[site.assets["load"].owner[reported]] = False
        if hidden.any():
            battery_kw = np.maximum(PROBE_FRACTION * self._highest_kw, self._deepest_kw)
            self._throttle(-self._short_kw(battery_kw) * hidden)
            self._start(self._short_kw(battery_kw) * hidden)

    def _allow_for_lagging_gensets(self, leases: Mapping[str, Setpoint]) -> None:
        """The battery bears what a genset does not give. Beyond its range, others start and load is shed."""
        if not isinstance(gensets := self._controls.get("genset"), GensetControl):
            return
        kw, total = self._kw["genset"], self._site.batteries_at_meters
        if not (missing_kw := gensets.missing_kw(kw, self._state, leases)).any():
            return
        self._ranges_kw["genset"] = np.where(missing_kw > 0, kw, self._ranges_kw["genset"])
        range_kw = self._highest_kw - self._deepest_kw
        fraction = (gensets.at_meters(missing_kw) / total(range_kw).clip(1e-9)).clip(0, 1)
        battery_kw = self._deepest_kw + range_kw * fraction[self._owner]
        self._cover(battery_kw)
        self._move("load", -self._short_kw(battery_kw))

    def _cover(self, battery_kw: Floats) -> None:
        """Beyond this from the battery: gensets that run give more, needs yield, and then gensets start."""
        self._throttle(-self._short_kw(battery_kw))
        for kind in self._flexible:
            self._move(kind, -self._short_kw(battery_kw))
        self._start(self._short_kw(battery_kw))

    def _absorb(self) -> None:
        """Fuel is saved before any sun is curtailed. A genset stops only if nothing takes its least load."""
        self._move("load", np.maximum(self._spare_kw(), 0.0))
        self._throttle(self._surplus_kw(self._usable_kw))
        for kind in (*self._flexible, "genset"):
            self._move(kind, self._surplus_kw(self._uncurtailable_kw))

    def _base_kw(self) -> Floats:
        """(N,): all but the batteries and the renewables."""
        drawn_kw = self._physics.link_draw_kw(self._sent_kw).ravel()
        links_kw = np.bincount(self._site.link_ends.ravel(), drawn_kw, len(self._load_kw))
        return sum(map(self._at_meters, self._kw), self._load_kw + links_kw)

    def _spare_kw(self) -> Floats:
        return self._usable_kw - self._base_kw() - self._site.batteries_at_meters(self._lowest_kw)

    def _short_kw(self, battery_kw: Floats) -> Floats:
        return np.maximum(self._base_kw() + self._site.batteries_at_meters(battery_kw) - self._usable_kw, 0.0)

    def _surplus_kw(self, sun_kw: Floats) -> Floats:
        return np.maximum(sun_kw - self._base_kw() - self._site.batteries_at_meters(self._highest_kw), 0.0)

    def _at_meters(self, kind: str) -> Floats:
        return self._controls[kind].at_meters(self._kw[kind]) if kind in self._kw else 0 * self._load_kw

    def _move(self, kind: str, change_kw: Floats, range_kw: Floats | None = None) -> None:
        if kind in self._kw and (moves := self._here & (np.abs(change_kw) > NEGLIGIBLE_KW / 10)).any():
            control, kw = self._controls[kind], self._kw[kind]
            range_kw = self._ranges_kw[kind] if range_kw is None else range_kw
            moved_kw = control.moved_kw(kw, range_kw, change_kw * moves)
            self._kw[kind] = np.where(moves[control.group.owner], moved_kw, kw)

    def _throttle(self, change_kw: Floats) -> None:
        if isinstance(gensets := self._controls.get("genset"), GensetControl):
            kw, range_kw = self._kw["genset"], self._ranges_kw["genset"]
            self._kw["genset"] = gensets.throttled_kw(kw, range_kw, change_kw * self._here)[0]

    def _turn_down_kw(self) -> Floats:
        """(N,): what the running gensets give above their least load."""
        if not (gensets := self._controls.get("genset")):
            return 0 * self._load_kw
        return gensets.at_meters((-self._kw["genset"] - gensets.model.min_kw).clip(0))

    def _start(self, short_kw: Floats) -> None:
        """None starts whose least load has nowhere to go."""
        if (gensets := self._controls.get("genset")) and short_kw.any():
            takes_kw = self._base_kw() - self._at_meters("load") + self._turn_down_kw()
            takes_kw += self._site.batteries_at_meters(self._highest_kw) - self._uncurtailable_kw
            fits = gensets.model.min_kw <= takes_kw[gensets.group.owner] + NEGLIGIBLE_KW
            self._move("genset", -short_kw, self._ranges_kw["genset"] * (fits | (self._kw["genset"] < 0)))

    def _form_grid(self, where: Flags) -> None:
        self._start(2 * NEGLIGIBLE_KW * (where & (self._at_meters("genset") == 0) & self._are_committed()))

    def _are_committed(self) -> Flags:
        """(N,): whether each genset there is either on or off."""
        return np.array([all(g.min_running_kw for g in m.gensets) for m in self._site.microgrids])

    def _cut_links(self, by_kw: Floats, sign: int) -> None:
        """What each island sends (`sign` 1) or receives (-1), pro rata."""
        ends = self._site.link_ends
        flows_kw = (sign * self._physics.link_draw_kw(self._sent_kw)).clip(0)
        total_kw = np.bincount(ends.ravel(), flows_kw.ravel(), len(by_kw))
        cut = (by_kw * self._here / total_kw.clip(1e-12)).clip(0, 1)
        self._sent_kw = self._sent_kw * (1 - (cut[ends] * (flows_kw > 0)).max(axis=0))

    def _result(self, step: Step) -> Balanced:
        site, total, owner = self._site, self._site.batteries_at_meters, self._owner
        left_kw = self._usable_kw - self._base_kw()
        kw = self._lowest_kw.clip(0)
        for end_kw in self._highest_kw, self._lowest_kw, self._deepest_kw:
            gap_kw, room_kw = left_kw - total(kw), total(end_kw - kw)
            fraction = np.divide(gap_kw, room_kw, out=np.zeros_like(gap_kw), where=room_kw != 0)
            kw = kw + (end_kw - kw) * fraction.clip(0, 1)[owner]
        curtail_kw = (left_kw - total(kw)).clip(0, self._usable_kw - self._uncurtailable_kw)
        balanced = step.with_kw(
            self._sent_kw,
            battery=np.where(self._here[owner], kw, step["battery"]),
            renewable=np.where(self._here, curtail_kw + self._sun_kw - self._usable_kw, step.curtail_kw),
            **self._kw,
        )
        by_genset = site.batteries.capacity_kwh == 0
        return Balanced(balanced, total(self._highest_kw) + self._turn_down_kw() * by_genset)
