"""The ways to advance starts. They move data and call the rules, and decide nothing."""
