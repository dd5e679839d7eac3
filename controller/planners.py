"""The planning methods, by name."""

from controller.planning.result import Planner
from gridmodel.errors import InputError, quoted, suggestion
from gridmodel.site import Site

METHODS = ("sequential", "socp", "admm")


def make_planner(site: Site, method: str | None = None) -> Planner:
    """A planner by `method`, or by the site's own. Each is imported late, as CVXPY is heavy."""
    fair = site.feeder is not None and site.feeder.settings.curtailment == "fair"
    match method or site.control.method:
        case "sequential" if fair:
            from controller.planning.fairness.planner import FairPlanner

            return FairPlanner(site)
        case "socp" | "admm" as other if fair:
            raise InputError(
                f'{site.path.name}: feeder.curtailment: the {other} method cannot plan "fair"; '
                'use the method sequential, or curtailment = "cheapest"'
            )
        case "sequential":
            from controller.planning.methods.sequential import SequentialPlanner

            return SequentialPlanner(site)
        case "socp":
            from controller.planning.methods.socp import SocpPlanner

            return SocpPlanner(site)
        case "admm":
            from controller.distributed.admm.planner import AdmmPlanner

            return AdmmPlanner(site)
        case unknown:
            raise InputError(
                f"method {quoted(unknown)} is not one of {', '.join(METHODS)}{suggestion(unknown, METHODS)}"
            )
