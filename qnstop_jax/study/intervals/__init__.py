"""Confidence intervals for the estimates of a fit."""
