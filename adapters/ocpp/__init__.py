"""Chargers on OCPP 1.6J, for which coopgrid is the central system. Its libraries load only when used."""

from importlib.util import find_spec


def require_extra() -> None:
    if not (find_spec("ocpp") and find_spec("websockets")):
        raise ImportError(
            'adapter "ocpp" needs the ocpp library; run pip install ocpp websockets, '
            'or in coopgrid\'s folder pip install ".[ocpp]"'
        )
