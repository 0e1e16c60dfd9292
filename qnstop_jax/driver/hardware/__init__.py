"""Devices, groups of starts, memory and compilation."""
