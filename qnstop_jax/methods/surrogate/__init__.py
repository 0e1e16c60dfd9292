"""The sequential approximate optimization of Giunta and Eldred (2000)."""

from qnstop_jax.methods.surrogate.method import Surrogate

__all__ = ["Surrogate"]
