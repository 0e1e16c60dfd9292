"""STRONG, the stochastic trust-region response-surface method of Chang, Hong and Wan (2013)."""
