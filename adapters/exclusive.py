"""Keeping two controllers off the same devices, where no broker holds an election."""

import contextlib
import errno
import fcntl
import hashlib
import socket
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from adapters.devices.scope import scopes
from adapters.endpoint import NO_BROKER, Endpoint, is_loopback
from gridmodel.errors import InputError
from gridmodel.site import Site

MAX_CONTROLLERS = 8  # of one device, on one computer
NEVER_TWO = "two senders must never command one device; stop it first"


def identities(site: Site, microgrids: Iterable[str] | None = None) -> dict[str, str]:
    """The name of each device that uses no broker, by its identity."""
    return {s.settings.identity: name for name, s in scopes(site, microgrids).items() if s.settings.identity}


@contextlib.contextmanager
def sole_sender(
    site: Site, microgrids: Iterable[str] | None = None, broker: Endpoint = NO_BROKER
) -> Iterator[Callable[[Site], None]]:
    """Claim each device that uses no broker, whichever site file, user or state folder names it.

    Controllers that stand in one election, for one site on one `broker`, keep out only the rest.
    Gives a function that claims a reloaded site's new devices: all, or with an `InputError` none.
    """
    host = "localhost" if is_loopback(broker.host) else broker.host.lower()
    election = "" if broker == NO_BROKER else f"{site.name} {host} {broker.port}"
    chosen, held = None if microgrids is None else list(microgrids), set[str]()

    def claim(site: Site) -> None:
        named = identities(site, chosen) if sys.platform == "linux" else {}
        with contextlib.ExitStack() as new:
            for identity, name in named.items():
                if identity not in held and not _join(new, identity, election):
                    raise InputError(
                        f"{site.path}: another coopgrid on this computer commands {name}, and {NEVER_TWO}"
                    )
            claims.enter_context(new.pop_all())
        held.update(named)

    with contextlib.ExitStack() as claims:
        claim(site)
        yield claim


def _join(held: contextlib.ExitStack, identity: str, election: str) -> bool:
    """Each controller holds a place of its own, so a standby's claim outlasts the leader's."""
    places = [f"{identity} {k}" for k in range(MAX_CONTROLLERS)]
    if (own := next((place for place in places if _claim(held, place)), None)) is None:
        return False
    if election:
        _claim(held, f"{own} {election}")

    def has_rival() -> bool:
        return any(p != own and _is_held(p) and not _is_held(f"{p} {election}") for p in places)

    if election and has_rival():
        time.sleep(0.2)  # one that starts at the same moment may not have named its election yet
    return not has_rival()


def _address(name: str) -> str:
    """In Linux's abstract socket namespace, which the kernel frees however the process ends."""
    return f"\0coopgrid {hashlib.sha256(name.encode()).hexdigest()}"


def _claim(held: contextlib.ExitStack, name: str) -> bool:
    claim = held.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    try:
        claim.bind(_address(name))
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            claim.close()
            return False
        raise
    return True


def _is_held(name: str) -> bool:
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as probe:
        return probe.connect_ex(_address(name)) == 0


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
