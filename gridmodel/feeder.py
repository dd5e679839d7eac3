"""A radial AC feeder as arrays."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridmodel.arrays import Floats, Ints, Phasors
from gridmodel.errors import InputError, quoted, suggestion
from gridmodel.settings.feeder import FeederSettings

PHASES = "abc"
BALANCED_HIDES = "are taken as balanced, which hides violations on single phases"


def phase_shares(phases: Iterable[str | None]) -> Floats:
    """(3, K): the fraction of each power that is on each phase. None is all three."""
    shares = [[own == phase if own else 1 / 3 for phase in PHASES] for own in phases]
    return np.array(shares, dtype=float).reshape(-1, 3).T


@dataclass(frozen=True)
class Bus:
    """A row of the buses table. `place` names its file and line in messages."""

    name: str
    p_kw: float
    q_kvar: float
    shape: float | str
    place: str
    phase: str | None = None


@dataclass(frozen=True)
class Branch:
    """A row of the branches table."""

    from_bus: str
    to_bus: str
    r_ohm: float
    x_ohm: float
    max_amps: float  # infinite with no limit
    place: str
    r0_ohm: float = 0.0  # the zero sequence, on a three-phase feeder
    x0_ohm: float = 0.0


@dataclass(frozen=True, eq=False)
class Feeder:
    """Buses in depth-first order from the substation, which is bus 0. Branch k feeds bus k, as in (12).

    Of the R loads the first B are one for each bus, and the rest are on a bus's further phases.
    """

    settings: FeederSettings
    buses: tuple[str, ...]
    parent: Ints  # (B,) -1 for the substation
    r_ohm: Floats  # (B,) zero for the substation
    x_ohm: Floats  # (B,)
    max_amps: Floats  # (B,)
    p_kw: Floats  # (R,)
    q_kvar: Floats  # (R,)
    shapes: tuple[float | str, ...]  # (S,) signals or constants
    shape_of: Ints  # (R,) index into `shapes`
    load_bus: Ints  # (R,)
    load_shares: Floats  # (3, R) by phase
    zero_sequence_ohm: Phasors  # (B,) zeros on a balanced feeder

    @cached_property
    def index(self) -> dict[str, int]:
        return {name: k for k, name in enumerate(self.buses)}

    @cached_property
    def shape_kw(self) -> Floats:
        """(S,): the nominal load that follows each shape."""
        return np.bincount(self.shape_of, self.p_kw, len(self.shapes)).astype(float)

    def branch_name(self, k: int) -> str:
        return f"{self.buses[self.parent[k]]}-{self.buses[k]}"

    def loads(self, shapes: Floats) -> tuple[Floats, Floats]:
        """Each bus's own kW and kvar, (B, T), under shape factors (S, T). Microgrids come on top."""
        drawn = self.by_bus(np.multiply((self.p_kw + 1j * self.q_kvar)[:, None], shapes[self.shape_of]))
        return drawn.real, drawn.imag

    def by_bus(self, loads: Phasors) -> Phasors:
        """(B, T): the sums of (R, T), which is overwritten."""
        count = len(self.buses)
        if len(loads) > count:
            np.add.at(loads, self.load_bus[count:], loads[count:].copy())
        return loads[:count]

    def three_phase_bytes(self) -> bytes:
        """What a digest needs besides the arrays that every feeder has."""
        arrays = self.load_bus, self.load_shares, self.zero_sequence_ohm
        return b"".join(array.tobytes() for array in arrays) if self.settings.phases == 3 else b""


def build_feeder(settings: FeederSettings, buses: Sequence[Bus], branches: Sequence[Branch]) -> Feeder:
    """Order the tables as a tree, and refuse what is not one. A bus with no row draws nothing."""
    feeding = _walk(settings, branches)
    rows: dict[str, Bus] = {}
    seen: set[tuple[str, str | None]] = set()
    for bus in buses:
        if (bus.name, bus.phase) in seen:
            twice = f"twice on phase {bus.phase}" if bus.phase else "twice"
            raise InputError(
                f"{bus.place}: bus {quoted(bus.name)} is listed {twice}; add the loads in one row"
            )
        seen.add((bus.name, bus.phase))
        if bus.name not in feeding:
            raise InputError(
                f"{bus.place}: bus {quoted(bus.name)} is an island: no branch in {settings.branches} "
                f"reaches it{suggestion(bus.name, set(feeding) - {b.name for b in buses})}"
            )
        rows.setdefault(bus.name, bus)
    index = {name: k for k, name in enumerate(feeding)}
    loads = [rows.get(name) or Bus(name, 0.0, 0.0, 1.0, "") for name in feeding]
    loads += [bus for bus in buses if rows[bus.name] is not bus]
    shapes = {shape: s for s, shape in enumerate(dict.fromkeys(bus.shape for bus in loads))}
    lines = [(name, line) for name, line in feeding.items() if line]
    return Feeder(
        settings=settings,
        buses=tuple(feeding),
        parent=np.array([-1, *(index[_other_end(line, name)] for name, line in lines)]),
        r_ohm=np.array([0.0, *(line.r_ohm for _, line in lines)]),
        x_ohm=np.array([0.0, *(line.x_ohm for _, line in lines)]),
        max_amps=np.array([np.inf, *(line.max_amps for _, line in lines)]),
        p_kw=np.array([bus.p_kw for bus in loads], dtype=float),
        q_kvar=np.array([bus.q_kvar for bus in loads], dtype=float),
        shapes=tuple(shapes),
        shape_of=np.array([shapes[bus.shape] for bus in loads]),
        load_bus=np.array([index[bus.name] for bus in loads]),
        load_shares=phase_shares(bus.phase for bus in loads),
        zero_sequence_ohm=np.array([0j, *(complex(line.r0_ohm, line.x0_ohm) for _, line in lines)]),
    )


def _other_end(branch: Branch, bus: str) -> str:
    return branch.to_bus if branch.from_bus == bus else branch.from_bus


def _walk(settings: FeederSettings, branches: Sequence[Branch]) -> dict[str, Branch | None]:
    """Each bus, depth first, with the branch that feeds it."""
    _refuse_loops(branches)
    touching: dict[str, list[Branch]] = {}
    for branch in branches:
        touching.setdefault(branch.from_bus, []).append(branch)
        touching.setdefault(branch.to_bus, []).append(branch)
    if settings.substation not in touching:
        raise InputError(
            f"{settings.branches}: no branch starts at the substation, bus {quoted(settings.substation)}"
            f"{suggestion(settings.substation, touching)}"
        )
    feeding: dict[str, Branch | None] = {}
    waiting: list[tuple[str, Branch | None]] = [(settings.substation, None)]
    while waiting:
        bus, through = waiting.pop()
        feeding[bus] = through
        waiting += [(_other_end(line, bus), line) for line in reversed(touching[bus]) if line is not through]
    for branch in branches:
        if branch.from_bus not in feeding:
            raise InputError(
                f"{branch.place}: buses {quoted(branch.from_bus)} and {quoted(branch.to_bus)} are on an "
                f"island, cut off from the substation, bus {quoted(settings.substation)}; add a branch"
            )
    return feeding


def _refuse_loops(branches: Sequence[Branch]) -> None:
    """Union-find in file order, so that the row blamed is the one that closes the loop."""
    joined: dict[str, str] = {}

    def root(bus: str) -> str:
        while (above := joined.setdefault(bus, bus)) != bus:
            joined[bus] = joined[above]
            bus = above
        return bus

    for branch in branches:
        a, b = root(branch.from_bus), root(branch.to_bus)
        if a == b:
            raise InputError(
                f"{branch.place}: the branch from {quoted(branch.from_bus)} to {quoted(branch.to_bus)} "
                "closes a loop; the feeder must be radial, so leave out the branch that is open"
            )
        joined[b] = a
