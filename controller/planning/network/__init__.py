"""The planner's own model of the feeder: one interface in `base`, and a file for each form of it."""

from controller.planning.network.balanced import BalancedNetwork
from controller.planning.network.base import Network
from controller.planning.network.three_phase import ThreePhaseNetwork
from gridmodel.site import Site


def make_network(site: Site) -> Network:
    if site.feeder and site.feeder.settings.phases == 3:
        return ThreePhaseNetwork(site, site.feeder)
    return BalancedNetwork(site)
