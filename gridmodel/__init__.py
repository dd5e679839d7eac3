"""The nouns: a site, its feeder, microgrids and tariff, and the messages that devices exchange."""

from gridmodel.errors import InputError
from gridmodel.io.sitefile import load_site
from gridmodel.messages import Ack, Setpoint, Telemetry
from gridmodel.site import Site

__all__ = ["Ack", "InputError", "Setpoint", "Site", "Telemetry", "load_site"]
