"""Road networks: their description, shortest paths, and linear systems on them."""

from jaxtraffic.network.roads import Network

__all__ = ["Network"]
