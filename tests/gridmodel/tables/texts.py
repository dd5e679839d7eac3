"""Small tables, and the slots expected of them."""

from datetime import UTC, datetime, timedelta

import pytest

BERLIN = {"timezone": "Europe/Berlin"}


def slots(first, *values):
    return first, pytest.approx(list(values), nan_ok=True)


def table(header, times, values):
    return "\n".join([header, *(f"{time},{value}" for time, value in zip(times, values, strict=True))])


def hourly(header, values, minutes=60):
    start = datetime(2026, 1, 13, 10, tzinfo=UTC)
    return table(
        header, [(start + k * timedelta(minutes=minutes)).isoformat() for k in range(len(values))], values
    )
