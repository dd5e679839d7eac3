"""The chargers' passwords, and the certificate that they are shown."""

import os
import ssl

from gridmodel.errors import quoted
from gridmodel.secrets import read_secret
from gridmodel.settings.ocpp import MIN_PASSWORD_LENGTH, OcppDevice
from gridmodel.site import Site


def password_of(site: Site, device: OcppDevice) -> str | None:
    file = site.path.parent / device.password_file if device.password_file else None
    password = read_secret(device.password_env, file)
    if device.password_env and not password:
        # The name is left out: a password put in this key by mistake must not reach a log.
        raise ValueError("the variable that password_env names is not set; export it")
    if password and len(password) < MIN_PASSWORD_LENGTH:
        raise ValueError(
            f"the password must have at least {MIN_PASSWORD_LENGTH} characters; "
            "make one with: openssl rand -hex 10"
        )
    return password


def server_tls(site: Site) -> ssl.SSLContext | None:
    if not (settings := site.ocpp).cert_file:
        return None
    certificate = site.path.parent / settings.cert_file
    key = site.path.parent / settings.key_file if settings.key_file else None
    for name, path in ("cert_file", certificate), ("key_file", key):
        if path and not (os.path.isfile(path) and os.access(path, os.R_OK)):
            raise ValueError(f"[ocpp] {name} {quoted(path)} is not a readable file")
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(certificate, key, password="")  # never prompt on a terminal
    except OSError:
        raise ValueError(
            "[ocpp] cert_file and key_file are not a certificate and its unencrypted key in PEM form"
        ) from None
    return context
