"""STRONG, the stochastic trust-region response-surface method of Chang, Hong and Wan (2013)."""

from qnstop_jax.methods.strong.method import STRONG

__all__ = ["STRONG"]
