"""All that one party ever tells another in a negotiation. Prices are per kWh."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Protocol

import numpy as np

from gridmodel.arrays import Floats

OPERATOR = "@operator"  # no microgrid can have this name
DIGITS = 9
FRACTIONS = (1.0, 0.75, 0.5, 0.25, 0.0)  # of the way from the safe default to an offer


class Stage(StrEnum):
    """What the operator asks of the next round."""

    TALK = "talk"
    OFFER = "offer"  # talk on, and add a schedule that holds the links at their averages
    RETREAT = "retreat"  # add the first slot's grid power at each of `FRACTIONS` too
    AGREED = "agreed"  # the offers of the round before stand


@dataclass(frozen=True)
class Position:
    """One end's copy of an edge's power, and what a little more of it is worth to that end; (T,) each."""

    kw: Floats
    price: Floats


@dataclass(frozen=True)
class Scales:
    """What one end tells the other in the first round, so that both choose the same penalties."""

    size_kw: float  # the scale of the powers at stake, as a power of two; zero with no opinion
    usual_price: float
    bend: float = 0.0  # the second derivative of the line's loss, per kW
    loss_weight: float = 0.0
    penalty: Floats | None = None  # (T,) as the last negotiation left it


@dataclass(frozen=True)
class Terms:
    """What a microgrid tells the operator of its meter in the first round. All of it is rounded coarsely."""

    warm: bool = False  # it starts from the last negotiation's result
    kvar: float = 0.0  # its reactive power stays within `kvar_doubt` of this
    kvar_doubt: float = 0.0
    sigma_now_kw: float = 0.0  # the error of its forecast in this slot
    sigma_later_kw: float = 0.0
    rest_doubt_kw: float = 0.0
    rest_kw: Floats | None = None  # (T,) what it would draw if it dropped out, to within `rest_doubt_kw`


@dataclass(frozen=True)
class Offer:
    """A schedule that the microgrid can keep exactly."""

    grid_kw: Floats | None  # (T,); None where the operator has no feeder and no meter
    partners: tuple[str, ...]  # the neighbours whose links run in it
    fitting_slots: int  # how many, from the first, in which holding the links breaks no limit of its own
    retreat_kw: Floats | None = None  # RETREAT: one for each of `FRACTIONS`
    most_share: float = 1.0  # RETREAT: the greatest of them at which its first slot fits


@dataclass(frozen=True)
class Report:
    """From a microgrid to the operator. The residuals are those of its links in the round before."""

    primal: float = 0.0
    dual: float = 0.0
    terms: Terms | None = None
    kvar: Mapping[int, float] = field(default_factory=dict)  # by slot, where the operator has asked
    offer: Offer | None = None


@dataclass(frozen=True)
class Room:
    """How far a meter may go below and above its agreed draw in each sound slot, whatever the others do."""

    down_kw: Floats
    up_kw: Floats


@dataclass(frozen=True)
class Ruling:
    """From the operator to a microgrid."""

    stage: Stage = Stage.TALK
    absent: tuple[str, ...] = ()  # microgrids that are out of this negotiation
    kvar_slots: tuple[int, ...] = ()  # where a limit is near enough to need the true reactive power
    share: float = 1.0  # AGREED: one of `FRACTIONS`
    sound_slots: int = 0  # AGREED: how many slots, from the first, the operator stands behind
    room: Room | None = None  # AGREED; with none, only the agreed step is allowed
    standing_export_kw: float | None = None  # AGREED: the cap for any slot that no agreement covers


@dataclass(frozen=True)
class Message:
    """One round's word from a party to a neighbour. Between microgrids, no position closes the link."""

    round: int
    position: Position | None = None
    scales: Scales | None = None
    report: Report | None = None
    ruling: Ruling | None = None

    @property
    def final(self) -> bool:
        return self.ruling is not None and self.ruling.stage is Stage.AGREED


def rounded(values: Floats) -> Floats:
    """To the digits that travel, so that both ends of an edge work from the very same numbers."""
    return np.array([float(f"{value:.{DIGITS}g}") for value in values.tolist()])


class Party(Protocol):
    """One side of one negotiation. It does no I/O, so any transport can carry it."""

    dropped: dict[str, str]  # the neighbours that it has gone on without, and why

    @property
    def done(self) -> bool: ...

    def speak(self) -> dict[str, Message]:
        """Solve this round, and say the result to each neighbour that is still in it."""
        ...

    def hear(self, heard: Mapping[str, Message]) -> None:
        """Take the neighbours' messages of this round. One that is missing or absurd is out from now on."""
        ...
