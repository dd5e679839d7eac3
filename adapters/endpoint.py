"""Where a broker is and how to log in to it, from a URL, the site file and the environment."""

import ipaddress
import os
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gridmodel.errors import InputError, quoted
from gridmodel.secrets import read_secret
from gridmodel.settings.mqtt import BrokerSettings, check_server_name, split_url
from gridmodel.site import Site


@dataclass(frozen=True)
class Endpoint:
    """A broker. Its text is a URL with no credentials, fit for logs and pages."""

    host: str
    port: int
    username: str | None = field(default=None, repr=False)
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = field(default=None, repr=False)
    embedded: bool = False  # a simulation's own broker: no real device is ever reached beside it
    # Beside an embedded broker: for a device's host and port, the loopback port on which it is played.
    stand_ins: dict[tuple[str, int], int] = field(default_factory=dict, repr=False, compare=False)

    def __str__(self) -> str:
        if not self.host:
            return "no broker"
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"


NO_BROKER = Endpoint("", 0)


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


class _NamedContext(ssl.SSLContext):
    """Verifies the certificate against `server_name`, whichever address was dialled."""

    server_name: str

    def wrap_socket(self, *args: Any, **kwargs: Any) -> ssl.SSLSocket:
        kwargs["server_hostname"] = self.server_name
        return super().wrap_socket(*args, **kwargs)


def site_endpoint(site: Site, url: str | None = None) -> Endpoint:
    """The site's broker. `url` (from `--broker`) and COOPGRID_MQTT_* variables outrank the site file."""
    settings = site.mqtt
    given = {key: os.environ.get(f"COOPGRID_MQTT_{key.upper()}") for key in BrokerSettings.model_fields}
    changes: dict[str, str | None] = {"username": given["username"] or settings.username}
    if name := given["server_name"]:
        try:
            check_server_name(name)
        except ValueError as error:
            raise InputError(f"COOPGRID_MQTT_SERVER_NAME: {error}") from None
        changes["server_name"] = name
    for key in ("password_file", "ca_file", "cert_file", "key_file"):
        if path := given[key]:
            changes[key] = os.path.abspath(path)
    if given["password_file"]:
        changes["password_env"] = None
    elif os.environ.get("COOPGRID_MQTT_PASSWORD"):
        changes |= {"password_env": "COOPGRID_MQTT_PASSWORD", "password_file": None}
    return endpoint(settings.model_copy(update=changes), site.path.parent, f"{site.path}: [mqtt]", url)


def endpoint(settings: BrokerSettings, folder: Path, place: str, url: str | None = None) -> Endpoint:
    """The broker of one table of settings, with its secrets read. `place` starts each error message."""
    try:
        scheme, host, port, username, password = split_url(settings.broker if url is None else url)
    except ValueError as error:  # the site file's own URL was checked when it was loaded
        raise InputError(f"--broker: {error}") from None
    username, password = username or settings.username, password or _password(settings, folder, place)
    if password and not username:
        raise InputError(f"{place}: a password needs a user; set username or COOPGRID_MQTT_USERNAME")
    if scheme == "mqtt" and (settings.ca_file or settings.cert_file):
        raise InputError(f"{place}: certificates are set but mqtt:// is not encrypted; use mqtts://")
    if scheme == "mqtt" and settings.server_name:
        raise InputError(f"{place}: server_name is set but mqtt:// is not encrypted; use mqtts://")
    tls = _tls(settings, folder, place) if scheme == "mqtts" else None
    return Endpoint(host, port, username, password, tls)


def _password(settings: BrokerSettings, folder: Path, place: str) -> str | None:
    file = folder / settings.password_file if settings.password_file else None
    password = read_secret(settings.password_env, file)
    if settings.password_env and not password:
        # The name is left out: a password put in this key by mistake must not reach a log.
        raise InputError(f"{place}: the variable that password_env names is not set; export it")
    return password


def _tls(settings: BrokerSettings, folder: Path, place: str) -> ssl.SSLContext:
    """A context that verifies the broker's certificate and name. Nothing switches that off."""
    authority, certificate, key = (
        folder / name if name else None for name in (settings.ca_file, settings.cert_file, settings.key_file)
    )
    for setting, path in (("ca_file", authority), ("cert_file", certificate), ("key_file", key)):
        if path and not (os.path.isfile(path) and os.access(path, os.R_OK)):
            raise InputError(f"{place}: {setting} {quoted(path)} is not a readable file")
    try:
        context = _verifying(authority, settings.server_name)
    except OSError:
        raise InputError(f"{place}: ca_file {quoted(authority)} holds no certificate in PEM form") from None
    if certificate:
        try:
            context.load_cert_chain(certificate, key, password="")  # never prompt on a terminal
        except OSError:
            raise InputError(
                f"{place}: cert_file and key_file are not a certificate and its unencrypted key in PEM form"
            ) from None
    return context


def _verifying(authority: Path | None, server_name: str | None) -> ssl.SSLContext:
    if server_name is None:
        return ssl.create_default_context(cafile=authority)
    context = _NamedContext(ssl.PROTOCOL_TLS_CLIENT)
    context.server_name = server_name
    if authority:
        context.load_verify_locations(authority)
    else:
        context.load_default_certs()
    return context
