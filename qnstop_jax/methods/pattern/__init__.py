"""Asynchronous parallel pattern search."""

from qnstop_jax.methods.pattern.method import PatternSearch

__all__ = ["PatternSearch"]
