"""How a live signal is doing."""

from dataclasses import dataclass


@dataclass(frozen=True)
class FeedStatus:
    """No text here holds a token."""

    source: str  # as in the site file: "entsoe", "mqtt" and so on
    age_seconds: float | None  # since values last arrived; None if they never have
    horizon_seconds: float | None  # how far they reach past now; negative once they have run out
    error: str | None  # why the latest attempt failed; None after a good one
    failures: int  # since the process started
    notes: tuple[str, ...]  # credits and licences that came with the values
