"""Where the server listens and the token that guards it. Imports nothing heavy, for the command line."""

import ipaddress
import os
import re
from pathlib import Path
from urllib.parse import urlsplit

DEFAULT = "127.0.0.1:8000"
TOKEN_VARIABLE = "COOPGRID_TOKEN"
TOKEN_FILE_VARIABLE = "COOPGRID_TOKEN_FILE"
MIN_TOKEN_LENGTH = 16


def host_and_port(address: str) -> tuple[str, int]:
    """Read HOST:PORT. With no host it is loopback."""
    from gridmodel.errors import InputError, quoted

    text = address.strip().removeprefix("http://").removesuffix("/")
    try:
        parts = urlsplit("//:" + text if text.isdecimal() else "//" + text)
        if parts.port is not None and re.fullmatch(r"[\w.:%\[\]-]+", text, re.ASCII):
            return parts.hostname or "127.0.0.1", parts.port
    except ValueError:
        pass
    raise InputError(f"--http: {quoted(address)} is not HOST:PORT; write it like {DEFAULT} or [::1]:8000")


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost" or host.endswith(".localhost")


def read_token() -> str | None:
    """The operator's token. Without one, nothing can be changed over HTTP."""
    from gridmodel.errors import InputError
    from gridmodel.secrets import read_secret

    file = os.environ.get(TOKEN_FILE_VARIABLE)
    token = read_secret(TOKEN_VARIABLE, Path(file) if file else None)
    if token and not re.fullmatch(rf"[!-~]{{{MIN_TOKEN_LENGTH},}}", token):
        raise InputError(
            f"{file or TOKEN_VARIABLE}: the token must be at least {MIN_TOKEN_LENGTH} ASCII characters "
            "with no space; make one with: openssl rand -hex 24"
        )
    return token
