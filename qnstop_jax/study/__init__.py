"""Comparing methods over problems and seeds, and plots."""
