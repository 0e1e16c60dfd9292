"""Turning points into values: compiled objectives, host objectives and worker pools."""
