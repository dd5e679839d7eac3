"""`[mqtt]`: how to reach the broker, and what to announce on it."""

import re
from typing import Self
from urllib.parse import unquote, urlsplit

from pydantic import Field, field_validator, model_validator

from gridmodel.settings.base import Name, Table

PORTS = {"mqtt": 1883, "mqtts": 8883}
_HOST = r"([\w-]{1,63}\.)*[\w-]{1,63}\.?|[0-9a-f.]*:[0-9a-f:.]*(%\w+)?"


def split_url(url: str) -> tuple[str, str, int, str | None, str | None]:
    """Scheme, host, port, user and password. No error repeats the URL, which may hold a secret."""

    def refused(cause: str) -> ValueError:
        return ValueError(f"{cause}; write mqtt://HOST:PORT, or mqtts://HOST:PORT for TLS")

    try:
        parts = urlsplit(url.strip())
    except ValueError:
        raise refused("the broker's address is not a URL") from None
    if parts.scheme not in PORTS or not parts.netloc:
        raise refused("the broker's URL does not start with mqtt:// or mqtts:// and a host")
    if parts.path.strip("/") or parts.query or parts.fragment:
        raise refused("the broker's URL goes on after its port (in a password, percent-encode / ? and #)")
    try:
        port = PORTS[parts.scheme] if parts.port is None else parts.port
    except ValueError:
        port = 0
    if not port:
        raise refused("the broker's port is not a number from 1 to 65535")
    if not re.fullmatch(_HOST, host := parts.hostname or ""):
        raise refused("the broker's URL has no valid host")
    username, password = (unquote(part or "") or None for part in (parts.username, parts.password))
    return parts.scheme, host, port, username, password


def check_server_name(name: str) -> None:
    if not (name.isascii() and re.fullmatch(_HOST, name)):
        raise ValueError(
            'server_name is not a host name; write it as in the certificate, such as "venus.local"'
        )


class BrokerSettings(Table):
    """One broker. Files are relative to the site file, which itself never holds a secret."""

    broker: str = "mqtt://127.0.0.1:1883"
    username: str | None = None
    password_env: str | None = None
    password_file: str | None = None
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None
    server_name: str | None = None  # in the broker's certificate; None: the host in `broker`

    @model_validator(mode="after")
    def _is_usable_and_holds_no_secret(self) -> Self:
        if split_url(self.broker)[-1]:
            raise ValueError("broker holds a password; take it out, and use password_env or password_file")
        if self.password_env and self.password_file:
            raise ValueError("give password_env or password_file, not both")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs the certificate too; add cert_file")
        if self.server_name is not None:
            check_server_name(self.server_name)
        return self


class HomeAssistant(Table):
    """`[mqtt.home_assistant]`: with this table, the site's entities appear in Home Assistant."""

    discovery_prefix: Name = "homeassistant"
    pause_switch: bool = Field(False, strict=True)


class MqttSettings(BrokerSettings):
    home_assistant: HomeAssistant | None = None

    @field_validator("home_assistant", mode="before")
    @classmethod
    def _true_takes_the_defaults(cls, value: object) -> object:
        return ({} if value else None) if isinstance(value, bool) else value
