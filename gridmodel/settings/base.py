"""What all of the site file's tables have in common."""

import math
import re
from typing import Annotated

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator

from gridmodel.errors import quoted

LARGEST_NUMBER = 1e9


class Table(BaseModel):
    """A table of the site file: frozen, with finite numbers and no unknown key."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


def _topic_safe(name: str) -> str:
    if not re.fullmatch(r"\w[\w.-]{0,63}", name):
        raise ValueError(
            f"{quoted(name)} is not safe in an MQTT topic; use up to 64 letters, digits, '_', '-' and '.'"
        )
    return name


def _number_or_signal(value: object) -> float | str:
    if isinstance(value, str) and value.strip():
        return value.strip()
    if isinstance(value, int | float) and not isinstance(value, bool):
        if abs(value) > LARGEST_NUMBER or math.isnan(value):
            raise ValueError(f"must be a finite number of at most {LARGEST_NUMBER:g}")
        return float(value)
    raise ValueError("must be a number, or the name of a signal in quotes")


def _label(value: object) -> object:
    """Bus names are text, but `bus = 4` is too natural to refuse."""
    return str(value).strip() if isinstance(value, int | str) and not isinstance(value, bool) else value


Name = Annotated[str, AfterValidator(_topic_safe)]
BusName = Annotated[str, BeforeValidator(_label)]
Varying = Annotated[float | str, PlainValidator(_number_or_signal)]
Number = Annotated[float, Field(strict=True, ge=-LARGEST_NUMBER, le=LARGEST_NUMBER)]
Positive = Annotated[float, Field(strict=True, gt=0, le=LARGEST_NUMBER)]
NonNegative = Annotated[float, Field(strict=True, ge=0, le=LARGEST_NUMBER)]
Fraction = Annotated[float, Field(strict=True, ge=0, le=1)]
Factor = Annotated[float, Field(strict=True, gt=0, le=1)]
