"""The trade-off between several objectives."""
