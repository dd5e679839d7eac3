"""The nouns: a site, its feeder, microgrids and tariff, and the messages that devices exchange."""

from gridmodel.errors import InputError
from gridmodel.messages import Ack, Setpoint, Telemetry
from gridmodel.site import Site
from gridmodel.sitefile import load_site

__all__ = ["Ack", "InputError", "Setpoint", "Site", "Telemetry", "load_site"]
