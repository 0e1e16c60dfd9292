"""Calls of a Python objective: here, on workers, or from inside a traced program."""
