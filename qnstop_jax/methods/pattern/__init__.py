"""Asynchronous parallel pattern search."""
