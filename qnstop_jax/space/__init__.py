"""Bounds, the map to the unit cube, and start points."""
