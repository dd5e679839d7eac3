"""`--speed`, for commands that run a simulated clock."""

import math


def parse_speed(text: str) -> float | None:
    """How many times faster than real time; None for `max`."""
    from gridmodel.errors import InputError, quoted

    if text.strip().lower() == "max":
        return None
    try:
        speed = float(text.lower().removesuffix("x"))
    except ValueError:
        speed = math.nan
    if not 1 <= speed < math.inf:
        raise InputError(f"--speed: {quoted(text)} is neither max nor a number from 1 up, such as 600")
    return speed
