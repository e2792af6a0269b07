"""Locations: distances, neighbours, grids and the sphere."""
