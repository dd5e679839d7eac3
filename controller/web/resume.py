"""The way out of a pause that the daemon chose itself, which must exist even with no operator's token."""

import asyncio
import contextlib
import os
import secrets
import shlex
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass
from pathlib import Path

from controller.daemon.timed_forecaster import in_thread
from controller.web.address import DEFAULT, TOKEN_FILE_VARIABLE, TOKEN_VARIABLE

DISK_SECONDS = 2.0


@dataclass(frozen=True)
class ResumeToken:
    """Good for `resume` alone. Whoever can read its file could as well edit the stored pause beside it."""

    file: Path
    value: str


@contextlib.asynccontextmanager
async def resume_token(database: Path) -> AsyncIterator[ResumeToken | None]:
    """None if its file cannot be written."""
    token = ResumeToken(database.with_suffix(".resume").absolute(), secrets.token_hex(24))

    def remove() -> None:
        token.file.unlink(missing_ok=True)

    def write() -> None:
        remove()
        with open(token.file, "x", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
            file.write(token.value)

    try:
        yield token if await _succeeds(write) else None
    finally:
        await _succeeds(remove)


def how_to_resume(address: str, has_operator_token: bool, token: ResumeToken | None) -> str:
    """Completes "paused until ..."."""
    command = "coopgrid resume" + f" --http {shlex.quote(address)}" * (address != DEFAULT)
    if has_operator_token:
        return f"`{command}` is run with the operator's token"
    if token:
        variable = f"{TOKEN_FILE_VARIABLE}={shlex.quote(str(token.file))}"
        return f"`{variable} {command}` is run as the daemon's user"
    return f"the daemon is restarted with {TOKEN_VARIABLE} set, and `{command}` is run with that token"


async def _succeeds(work: Callable[[], None]) -> bool:
    """The disk may be why the daemon is paused, so it is given neither the event loop nor long."""
    try:
        async with asyncio.timeout(DISK_SECONDS):
            await asyncio.wrap_future(in_thread(work))
    except OSError:  # which a timeout is too
        return False
    return True
