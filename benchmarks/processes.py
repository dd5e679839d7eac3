"""A site of one's own, and the daemon as a real process, for the soak and the flood."""

import contextlib
import json
import shutil
import signal
import subprocess
import tomllib
from collections import Counter
from pathlib import Path
from typing import Any, Self

import psutil
import tomli_w

from gridmodel.examples import example_site
from tests.programs import free_port
from tests.sites import COOPGRID


def feeder34_copy(folder: Path, **tables: dict[str, Any]) -> Path:
    """The example site, with some keys of some tables changed."""
    shutil.copytree(example_site("feeder34").parent, folder)
    document = tomllib.loads((folder / "site.toml").read_text())
    document |= {name: document.get(name, {}) | keys for name, keys in tables.items()}
    (folder / "site.toml").write_text(tomli_w.dumps(document))
    return folder / "site.toml"


class DaemonProcess:
    """`coopgrid run`, with its state and log beside the site file."""

    def __init__(self, site: Path, broker: str, *flags: str) -> None:
        self.state, self.log, self.http = (
            site.parent / "state",
            site.parent / "log",
            f"127.0.0.1:{free_port()}",
        )
        self._command = [*COOPGRID, "run", str(site), "--broker", broker, "--http", self.http]
        self._command += ["--state", str(self.state), *flags]

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._process.terminate()
        try:
            self._process.wait(60)
        finally:
            self.kill()

    def start(self) -> None:
        with self.log.open("a") as log:
            self._process = subprocess.Popen(self._command, stdout=log, stderr=log)

    def kill(self) -> None:
        self._process.kill()
        self._process.wait()

    def reload(self) -> None:
        self._process.send_signal(signal.SIGHUP)

    def resident_megabytes(self) -> float:
        """With its solver's process. A library that both have loaded counts twice."""
        daemon = psutil.Process(self._process.pid)
        total = daemon.memory_info().rss
        for child in daemon.children(recursive=True):
            with contextlib.suppress(psutil.NoSuchProcess):  # a solver that a reload has just ended
                if child.cmdline() != daemon.cmdline():  # until its exec, it shows the daemon's own pages
                    total += child.memory_info().rss
        return total / 1e6

    def exceptions(self) -> Counter[str]:
        """The last line of each traceback in its log."""
        records = (json.loads(line) for line in self.log.read_text().splitlines() if '"exception":' in line)
        return Counter(record["exception"].splitlines()[-1] for record in records)
