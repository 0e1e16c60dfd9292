"""What a run returns: the result, its history, and their plots."""
