"""The planner's own model of the feeder: one interface in `base`, and a file for each form of it."""

from controller.planning.network.balanced import BalancedNetwork
from controller.planning.network.base import Network
from gridmodel.site import Site


def make_network(site: Site) -> Network:
    return BalancedNetwork(site)
