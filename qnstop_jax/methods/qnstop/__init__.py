"""QNSTOP: its steps, and the three modes made of them."""
