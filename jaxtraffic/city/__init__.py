"""A continuum city that is made from a road network, and how far its equilibria are from the network's own."""
