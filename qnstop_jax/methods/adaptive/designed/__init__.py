"""The search for cheap residuals and constraints: one design and one small solve a step."""
