"""A real Mosquitto on loopback, and ways to wait on it."""

import asyncio
import getpass
import socket
import subprocess
import time

import trustme

from adapters.endpoint import Endpoint
from tests.programs import free_port, program


class Mosquitto:
    """Use as a context manager. `stop`, `start` and `restart` keep the port.

    `passwords` is {user: password}; `acl` is an ACL file's text. With `tls`, `ca_file` verifies it;
    with `client_certificates`, clients log in by `certificate(user)`.
    """

    def __init__(self, folder, tls=False, passwords=None, acl=None, client_certificates=False):
        self.folder, self.port, self.process = folder / "mosquitto", free_port(), None
        self.folder.mkdir(parents=True, exist_ok=True)
        tls = tls or client_certificates
        self.url = f"{'mqtts' if tls else 'mqtt'}://127.0.0.1:{self.port}"
        self.endpoint = Endpoint("127.0.0.1", self.port)  # anonymous, with no TLS
        self.config, self.log = self.folder / "mosquitto.conf", self.folder / "log"
        lines = [f"user {getpass.getuser()}", "set_tcp_nodelay true", f"listener {self.port} 127.0.0.1"]
        lines.append(f"allow_anonymous {'false' if passwords or client_certificates else 'true'}")
        if tls:
            self.authority, self.ca_file = trustme.CA(), self.folder / "ca.crt"
            self.authority.cert_pem.write_to_path(self.ca_file)
            certificate, key = self.certificate("broker", "127.0.0.1")
            lines += [f"cafile {self.ca_file}", f"certfile {certificate}", f"keyfile {key}"]
        if client_certificates:
            lines += ["require_certificate true", "use_identity_as_username true"]
        if passwords:
            path = self.folder / "passwords"
            path.write_text("".join(f"{user}:{password}\n" for user, password in passwords.items()))
            subprocess.run([program("mosquitto_passwd"), "-U", path], check=True, capture_output=True)
            lines.append(f"password_file {path}")
        if acl is not None:
            (self.folder / "acl").write_text(acl)
            lines.append(f"acl_file {self.folder / 'acl'}")
        self.config.write_text("\n".join(lines) + "\n")

    def certificate(self, user, host="client.invalid"):
        """The files of a certificate and its key, whose common name is `user`."""
        issued = self.authority.issue_cert(host, common_name=user)
        certificate, key = self.folder / f"{user}.crt", self.folder / f"{user}.key"
        issued.cert_chain_pems[0].write_to_path(certificate)
        issued.private_key_pem.write_to_path(key)
        return certificate, key

    def start(self):
        with self.log.open("a") as log:
            self.process = subprocess.Popen([program("mosquitto"), "-c", self.config], stdout=log, stderr=log)
        deadline = time.monotonic() + 30
        while self.process.poll() is None and time.monotonic() < deadline:
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", self.port)) == 0:
                    return self
            time.sleep(0.01)
        self.stop()
        raise RuntimeError(f"Mosquitto did not start:\n{self.log.read_text()}")

    def stop(self):
        """Kill it. Retained messages are lost."""
        if self.process:
            self.process.kill()
            self.process.wait()

    def restart(self):
        self.stop()
        self.start()

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()


async def until(condition, seconds=30):
    """Wait for `condition()` to be true, and return its value."""
    async with asyncio.timeout(seconds):
        while not (value := condition()):
            await asyncio.sleep(0.005)
    return value


def record(connection, pattern):
    """A list that fills with the messages that match `pattern`."""
    messages = []
    connection.subscribe(pattern, messages.append)
    return messages
