"""A site's agents as processes on this machine, following a simulated plant."""

import asyncio
import contextlib
import os
import subprocess
import sys
from pathlib import Path
from typing import Self

from adapters.mqtt import Connection, Message
from controller.distributed.admm.messages import OPERATOR
from controller.distributed.agent.split import folder_name, party_files
from controller.distributed.transport.party import PARTY_FILE
from controller.distributed.transport.topics import PartyTopics, agent_user
from gridmodel.io.textfile import write_new
from gridmodel.io.tomlfile import read_toml
from gridmodel.site import Site

SOLVE_SECONDS = 120.0  # the plant waits, so a busy machine gives the same result
STOP_SECONDS = 15.0


class AgentProcesses:
    """Splits the site into `folder`. Inside `async with`, each party runs as `coopgrid agent`."""

    def __init__(self, site: Site, folder: Path, url: str) -> None:
        self.folder, self.parties = folder, (OPERATOR, *site.index)
        self._site, self._url = site, url
        self._running: dict[str, subprocess.Popen[bytes]] = {}
        write_new(folder, party_files(site, _for_simulation(read_toml(site.path))))

    async def __aenter__(self) -> Self:
        for party in self.parties:
            self.start(party)
        return self

    async def __aexit__(self, *_: object) -> None:
        for process in self._running.values():
            process.terminate()
        for party, process in list(self._running.items()):
            with contextlib.suppress(subprocess.TimeoutExpired):
                await asyncio.to_thread(process.wait, STOP_SECONDS)
            self.kill(party)

    def start(self, party: str) -> None:
        own = self.folder / folder_name(party)
        command = [sys.executable, "-P", "-m", "controller.cli.child_process"]
        command += ["agent", str(own / PARTY_FILE), "--broker", self._url]
        command += ["--follow-clock", "--http", "127.0.0.1:0", "--state", str(own / "state")]
        # A login meant for a real broker, or a socket meant for the parent's service manager, stays here.
        env = {k: v for k, v in os.environ.items() if not k.startswith(("COOPGRID_MQTT_", "NOTIFY_SOCKET"))}
        env |= {"OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": os.pathsep.join(sys.path)}
        with self.log(party).open("ab") as log:
            self._running[party] = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=log, stderr=log, env=env
            )

    def kill(self, party: str) -> None:
        with self._running.pop(party) as process:
            process.kill()

    def log(self, party: str) -> Path:
        return self.folder / folder_name(party) / "log"

    def failure(self) -> str | None:
        """The last log line of an agent that has exited by itself."""
        for party, process in self._running.items():
            if process.poll() is not None:
                last = self.log(party).read_text(errors="replace").strip().splitlines()[-1:]
                return f"{agent_user(party)} ended with status {process.returncode}: {''.join(last)}"
        return None

    async def acquainted(self, connection: Connection) -> None:
        """Wait until each agent has been heard from twice, so that even the last to start knows its peers."""
        topics, heard, changed = PartyTopics(self._site.name), set[str](), asyncio.Event()

        def on_message(message: Message) -> None:
            heard.add(message.topic.split("/")[-3])
            changed.set()

        stop = connection.subscribe(topics.between("+", "+"), on_message, qos=0)
        try:
            for _ in range(2):
                heard.clear()
                while not heard >= set(self.parties):
                    changed.clear()
                    await changed.wait()
        finally:
            stop()


def _for_simulation(parsed: dict[str, object]) -> dict[str, object]:
    """The site with no broker of its own, so that nothing can reach a real device."""
    parsed.pop("mqtt", None)
    microgrids, control = parsed["microgrid"], parsed.setdefault("control", {})
    assert isinstance(microgrids, list)
    assert isinstance(control, dict)
    tables = list(microgrids)
    for table in tables:  # it grows by the assets and devices within
        table.pop("mqtt", None)
        inner = (each for value in table.values() for each in (value if isinstance(value, list) else [value]))
        tables += [each for each in inner if isinstance(each, dict)]
    control["solve_seconds"] = max(control.get("solve_seconds", 0), SOLVE_SECONDS)
    return parsed
