"""The treed Gaussian process, and the pattern search that it guides."""
