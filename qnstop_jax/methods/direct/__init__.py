"""DIRECT: deterministic global search by dividing rectangles."""

from qnstop_jax.methods.direct.method import Direct

__all__ = ["Direct"]
