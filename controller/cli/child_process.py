"""The `coopgrid` command as a child that stops when its parent dies, which closes its standard input."""

import os
import signal
import threading

from controller.cli.main import main


def _stop_with_parent() -> None:
    os.read(0, 1)
    os.kill(os.getpid(), signal.SIGTERM)


if __name__ == "__main__":
    threading.Thread(target=_stop_with_parent, daemon=True).start()
    main()
