"""A program as the objective. Workers load these files, so they must not import JAX."""
