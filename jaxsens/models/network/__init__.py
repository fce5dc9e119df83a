"""Queueing networks, event by event."""

from jaxsens.models.network.model import Network
from jaxsens.models.network.station import Station

__all__ = ["Network", "Station"]
