"""Keeping two controllers off the same devices, where no broker holds an election."""

import contextlib
import errno
import fcntl
import hashlib
import socket
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

from adapters.devices.scope import scopes
from gridmodel.errors import InputError
from gridmodel.site import Site

NEVER_TWO = "two senders must never command one device; stop it first"


def identities(site: Site, microgrids: Iterable[str] | None = None) -> dict[str, str]:
    """The name of each device that uses no broker, by its identity."""
    return {s.settings.identity: name for name, s in scopes(site, microgrids).items() if s.settings.identity}


@contextlib.contextmanager
def sole_sender(site: Site, microgrids: Iterable[str] | None = None, elected: bool = False) -> Iterator[None]:
    """Claim each device that uses no broker, whichever site file, user or state folder names it.

    Controllers that are `elected` through a broker may stand by for each other, and keep out only the rest.
    """
    devices = identities(site, microgrids)
    with contextlib.ExitStack() as claims:
        for identity in devices if sys.platform == "linux" else ():
            is_first = _claim(claims, f"{identity} {elected}")
            with contextlib.ExitStack() as probe:
                if not ((is_first or elected) and _claim(probe, f"{identity} {not elected}")):
                    raise InputError(
                        f"{site.path}: another coopgrid on this computer commands {devices[identity]}, "
                        f"and {NEVER_TWO}"
                    )
        yield


def _claim(held: contextlib.ExitStack, name: str) -> bool:
    """A name in Linux's abstract socket namespace, which the kernel frees however the process ends."""
    claim = held.enter_context(socket.socket(socket.AF_UNIX))
    try:
        claim.bind(f"\0coopgrid {hashlib.sha256(name.encode()).hexdigest()}")
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            return False
        raise
    return True


def is_claimed(site: Site, microgrids: Iterable[str] | None = None) -> bool:
    try:
        with sole_sender(site, microgrids):
            return False
    except InputError:
        return True


@contextlib.contextmanager
def sole_user(folder: Path) -> Iterator[None]:
    """Lock a state folder, which two containers can share though neither sees the other's claims."""
    with contextlib.ExitStack() as held:
        try:
            for part in (folder.parent, folder):
                part.mkdir(mode=0o700, parents=True, exist_ok=True)
            fcntl.flock(held.enter_context((folder / "lock").open("a")), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{folder}: another controller runs with this state, and {NEVER_TWO}") from None
        except OSError:  # a failing disk is reported by the store, and must not keep the site from control
            pass
        yield
