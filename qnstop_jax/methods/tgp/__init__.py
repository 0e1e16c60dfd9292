"""The treed Gaussian process, and the pattern search that it guides."""

from qnstop_jax.methods.tgp.method import TGPPatternSearch

__all__ = ["TGPPatternSearch"]
