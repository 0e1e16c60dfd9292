"""The default method. `plan` chooses its searches, and `restarts` runs each as episodes."""

from qnstop_jax.methods.adaptive.method import AdaptiveQNSTOP

__all__ = ["AdaptiveQNSTOP"]
