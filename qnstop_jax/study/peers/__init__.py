"""Other libraries' optimizers, held to the same budget and judged in the same way."""
