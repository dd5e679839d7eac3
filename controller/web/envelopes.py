"""The operating envelopes as the API, the page, the metrics and Home Assistant show them."""

from typing import Any

from controller.control.envelopes.document import slots_document
from controller.daemon.status import Status
from gridmodel.site import Site

NO_ISSUE = dict.fromkeys(("id", "issued_at", "valid_until", "rung"))


def envelopes_document(site: Site, status: Status, only: str | None) -> dict[str, object]:
    """For the microgrids with devices here, or `only` one."""
    names, issue = [name for name in status.devices if only in (None, name)], status.envelopes
    slots = {name: slots_document(site, issue.envelopes if issue else (), name) for name in names}
    heading = issue.heading() if issue else NO_ISSUE | {"reason": _why_none(site, status)}
    return heading | {"published": bool(issue) and status.role == "active", "microgrids": slots}


def present_envelopes(site: Site, status: Status) -> dict[str, dict[str, Any]]:
    """Each microgrid's range in this slot, or why it has none. Empty while nothing is issued."""
    if (issue := status.envelopes) is None:
        return {}
    if (envelope := issue.at(status.time)) is None:
        reason = issue.reason or "this slot's range is not worked out yet"
        return {name: {"grid_min_kw": None, "grid_max_kw": None, "reason": reason} for name in status.devices}
    slots = {name: slots_document(site, [envelope], name)[0] for name in status.devices}
    return {n: {key: s[key] for key in ("grid_min_kw", "grid_max_kw", "reason")} for n, s in slots.items()}


def _why_none(site: Site, status: Status) -> str:
    if status.role == "standby":
        return "this controller stands by"
    return "this controller has issued none that is in force" if site.feeder else "there is no feeder here"
