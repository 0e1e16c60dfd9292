"""Derivatives of an answer with respect to its problem."""
