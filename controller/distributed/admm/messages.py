"""Every message that the parties to an ADMM negotiation exchange. Prices are per kWh.

An alias is the field's released name on the wire.
"""

from collections.abc import Mapping
from enum import StrEnum
from typing import Annotated, Protocol

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    GetPydanticSchema,
    StrictBool,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    field_validator,
    model_validator,
)

from gridmodel.arrays import Floats
from gridmodel.settings.control import MAX_SLOTS

OPERATOR = "@operator"  # no microgrid can have this name
DIGITS = 9
FRACTIONS = (1.0, 0.75, 0.5, 0.25, 0.0)  # of the way from the safe default to an offer
MAX_NUMBER = 10**15
RECEIVED = "received"  # the validation context of a payload from another agent


def _slot_keys(value: object) -> object:
    if not isinstance(value, dict):
        return value
    if not all(slot.isascii() and slot.isdigit() and len(slot) < 5 for slot in value):
        raise ValueError("a key is not a slot")
    return {int(slot): item for slot, item in value.items()}


Number = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=-MAX_NUMBER, le=MAX_NUMBER)]
Count = Annotated[int, Field(strict=True, ge=0, le=MAX_NUMBER)]
Names = Annotated[tuple[Annotated[str, Field(max_length=64)], ...], Field(max_length=MAX_SLOTS)]
_NumberList = Annotated[list[Number], Field(max_length=MAX_SLOTS), AfterValidator(lambda kw: np.array(kw))]
Series = Annotated[Floats, GetPydanticSchema(lambda _, handler: handler.generate_schema(_NumberList))]


class WireModel(BaseModel):
    """Validated when it is received. A party's own values are taken as they are."""

    model_config = ConfigDict(frozen=True, populate_by_name=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _wire_fields(cls, data: object, info: ValidationInfo) -> object:
        """On the wire only the aliases count, and no default applies: a missing field is null."""
        if info.context != RECEIVED or not isinstance(data, dict):
            return data
        keys = (field.alias or name for name, field in cls.model_fields.items())
        return {key: data.get(key) for key in keys}

    @field_validator("*", mode="wrap")
    @classmethod
    def _if_received(cls, value: object, check: ValidatorFunctionWrapHandler, info: ValidationInfo) -> object:
        return check(value) if info.context == RECEIVED else value


class Stage(StrEnum):
    """What the operator asks of the next round."""

    TALK = "talk"  # iterate
    OFFER = "offer"  # iterate, and add a schedule that holds the links at their averages
    RETREAT = "retreat"  # add the first slot's grid power at each of `FRACTIONS` too
    AGREED = "agreed"  # the offers of the round before are accepted


class Position(WireModel):
    """One end's copy of an edge's power, and its marginal value to that end; (T,) each."""

    kw: Series
    price: Series


class Scales(WireModel):
    """What one end tells the other in the first round, so that both choose the same penalties."""

    size_kw: Number  # the scale of the powers at stake, as a power of two; zero leaves it to the other end
    usual_price: Number
    curvature: Annotated[Number, Field(alias="bend")] = 0.0  # the line loss's second derivative, per kW
    loss_weight: Number = 0.0
    penalty: Series | None = None  # (T,) as the last negotiation left it


class Terms(WireModel):
    """What a microgrid tells the operator of its meter in the first round. All of it is rounded coarsely."""

    warm: StrictBool = False  # it starts from the last negotiation's result
    kvar: Number = 0.0  # its reactive power stays within `kvar_tolerance` of this
    kvar_tolerance: Annotated[Number, Field(alias="kvar_doubt")] = 0.0
    sigma_now_kw: Number = 0.0  # the standard deviation of its forecast in this slot
    sigma_later_kw: Number = 0.0
    idle_tolerance_kw: Annotated[Number, Field(alias="rest_doubt_kw")] = 0.0
    idle_kw: Annotated[Series | None, Field(alias="rest_kw")] = None  # (T,) its draw if it dropped out


class Offer(WireModel):
    """A schedule that the microgrid can keep exactly."""

    grid_kw: Series | None  # (T,); None where the operator has no feeder and no meter
    partners: Names  # the neighbours whose links run in it
    fitting_slots: Count  # how many, from the first, in which holding the links breaks no limit of its own
    retreat_kw: Series | None = None  # RETREAT: one for each of `FRACTIONS`
    max_fraction: Annotated[Number, Field(alias="most_share")] = 1.0  # RETREAT: the greatest that is feasible
    kvar: Series | None = None  # (T,) at its command, on top of what it has told; a retreat scales it


class Report(WireModel):
    """From a microgrid to the operator. The residuals are those of its links in the round before."""

    primal: Number = 0.0
    dual: Number = 0.0
    terms: Terms | None = None
    kvar: Annotated[Mapping[int, Number], BeforeValidator(_slot_keys)] = {}  # in the slots that were asked
    offer: Offer | None = None


class Room(WireModel):
    """How far a meter may go below and above its agreed draw in each safe slot, whatever the others do."""

    down_kw: Series
    up_kw: Series


class Ruling(WireModel):
    """From the operator to a microgrid. The fields after `kvar_slots` count at AGREED only."""

    stage: Stage = Stage.TALK
    absent: Names = ()  # microgrids that are out of this negotiation
    # where a limit is near enough to need the true reactive power
    kvar_slots: Annotated[tuple[Count, ...], Field(max_length=MAX_SLOTS)] = ()
    fraction: Annotated[Number, Field(alias="share")] = 1.0  # one of `FRACTIONS`
    safe_slots: Annotated[Count, Field(alias="sound_slots")] = 0  # how many, from the first, were checked
    room: Room | None = None  # with none, only the agreed step is allowed
    standing_export_kw: Number | None = None  # the cap for any slot that no agreement covers


class Message(WireModel):
    """What a party sends a neighbour in one round. Between microgrids, no position closes the link."""

    round: Count
    position: Position | None = None
    scales: Scales | None = None
    report: Report | None = None
    ruling: Ruling | None = None
    reactive: Position | None = None  # with the operator, in kvar; with none in reply, it is not used

    @property
    def final(self) -> bool:
        return self.ruling is not None and self.ruling.stage is Stage.AGREED


class RoundMessage(WireModel):
    """A round's message. A slot may see several negotiations; the operator numbers them by `session`."""

    slot: Count
    session: Count
    message: Message
    again: StrictBool = False  # the sender still lacks the receiver's message of this round


class Heartbeat(WireModel):
    """A party's sign of life between rounds, with its status toward the receiver."""

    slot: Count
    wants: StrictBool = False  # to the operator: it waits for a negotiation
    grid_kw: Number | None = None  # to the operator: what its meter should show under the setpoint in force
    kvar: Number | None = None  # to the operator: the reactive power of that setpoint
    sent_kw: Number | None = None  # to a neighbour: the link's flow in the setpoint that its devices accepted


def rounded(values: Floats) -> Floats:
    """To the digits that are sent, so that both ends of an edge work from the very same numbers."""
    return np.array([float(f"{value:.{DIGITS}g}") for value in values.tolist()])


class Party(Protocol):
    """One side of one negotiation. It does no I/O, so any transport can carry it."""

    dropped: dict[str, str]  # the neighbours that it has gone on without, and why

    @property
    def done(self) -> bool: ...

    def speak(self) -> dict[str, Message]:
        """Solve this round, and return the message for each neighbour that still takes part."""
        ...

    def hear(self, heard: Mapping[str, Message]) -> None:
        """Take the neighbours' messages of this round. A missing or invalid one drops its sender."""
        ...
