"""The planning methods, by name."""

from controller.planning.fairness.refusal import is_fair, refuse_fair
from controller.planning.result import Planner
from gridmodel.errors import InputError, quoted, suggestion
from gridmodel.site import Site

METHODS = ("sequential", "socp", "admm")


def make_planner(site: Site, method: str | None = None) -> Planner:
    """A planner by `method`, or by the site's own. Each is imported late, as CVXPY is heavy."""
    match method or site.control.method:
        case "sequential" if is_fair(site):
            from controller.planning.fairness.planner import FairPlanner

            return FairPlanner(site)
        case "sequential":
            from controller.planning.methods.sequential import SequentialPlanner

            return SequentialPlanner(site)
        case "socp":
            from controller.planning.methods.socp import SocpPlanner

            refuse_fair(site, "socp")
            return SocpPlanner(site)
        case "admm":
            from controller.distributed.admm.planner import AdmmPlanner

            return AdmmPlanner(site)
        case unknown:
            raise InputError(
                f"method {quoted(unknown)} is not one of {', '.join(METHODS)}{suggestion(unknown, METHODS)}"
            )
