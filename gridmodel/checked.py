"""The only thing that the fleet will pass to an adapter."""

from dataclasses import InitVar, dataclass
from typing import final

from gridmodel import seal
from gridmodel.messages import Setpoint


@final
@dataclass(frozen=True)
class Checked:
    """A setpoint that has passed the gate. It cannot be made elsewhere, nor copied with a change."""

    microgrid: str
    setpoint: Setpoint
    token: InitVar[object]

    def __post_init__(self, token: object) -> None:
        if token is not seal.SEAL:
            raise TypeError("only the gate can mark a setpoint as checked")
