"""Sending an operator command to a running daemon."""

import json
from http.client import HTTPConnection, HTTPException
from typing import Any

from controller.logs import printable
from controller.web.address import TOKEN_FILE_VARIABLE, TOKEN_VARIABLE, host_and_port, read_token
from gridmodel.errors import InputError

TIMEOUT_SECONDS = 30
MAX_REPLY_BYTES = 16 << 20


class NoAnswer(RuntimeError):
    """No daemon answered at the address."""


def order(address: str, route: str, /, **arguments: object) -> dict[str, Any]:
    """The daemon's answer to the command."""
    token = read_token()
    if token is None:
        raise InputError(
            f"no token: set {TOKEN_VARIABLE} or {TOKEN_FILE_VARIABLE} as it is set for the daemon"
        )
    headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
    return _request(address, route, json.dumps(arguments), headers)


def fetch(address: str, route: str) -> dict[str, Any]:
    """Reading needs no token."""
    return _request(address, route, None, {})


def _request(address: str, route: str, body: str | None, headers: dict[str, str]) -> dict[str, Any]:
    """No proxy or redirect is followed, as they would see the token."""
    host, port = host_and_port(address)
    connection = HTTPConnection(host, port, timeout=TIMEOUT_SECONDS)
    cause = "what answers there is not coopgrid"
    try:
        connection.request("POST" if body else "GET", f"/api/v1/{route}", body, headers)
        document = json.loads(connection.getresponse().read(MAX_REPLY_BYTES))
    except OSError as error:
        document, cause = None, error.strerror or "no answer, so the command may or may not be in force"
    except (HTTPException, ValueError):
        document = None
    finally:
        connection.close()
    match document:
        case {"site_revision": str()} | {"month": str(), "peak_kw": dict()}:
            return dict(document)
        case {"error": str(why)}:
            raise InputError(f"{route} was refused: {printable(why)}")
    raise NoAnswer(f"{host}, port {port}: {cause}; give the daemon's address with --http")
