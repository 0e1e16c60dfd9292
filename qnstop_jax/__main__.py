"""`python -m qnstop_jax` is the `qnstop` command."""

import sys

from qnstop_jax.cli import main

if __name__ == "__main__":
    sys.exit(main())
