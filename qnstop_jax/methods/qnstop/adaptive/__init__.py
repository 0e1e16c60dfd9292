"""QNSTOP with its radius, gain and restarts set by the data."""

from qnstop_jax.methods.qnstop.adaptive.method import AdaptiveQNSTOP

__all__ = ["AdaptiveQNSTOP"]
