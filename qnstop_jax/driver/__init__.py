"""Running a method: starts, budgets, stopping, results and checkpoints."""
