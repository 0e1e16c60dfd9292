"""Many small problems in one compiled call: fits, constrained problems and calibrations.

Compiled rows are in float32, and loops over SciPy in float64 on a sample of the problems.
"""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))

import jax
from arguments import TINY, new_parser
from curves import fits
from nonlinear import constrained
from simulators import simulator
from timing import describe_machine


def main() -> None:
    parts = {part.__name__: part for part in (fits, constrained, simulator)}
    parser = new_parser(__doc__, options=True)
    add = parser.add_argument
    add("--parts", nargs="+", choices=parts, default=list(parts))
    add("--count", type=int, help="problems in a batch; by default 10,000, 1,000 and 500")
    add("--only", choices=("ours", "peers"))
    add("--models", default="", help="a regular expression for the tables to run")
    add("--rows", default="", help="a regular expression for the rows to run")
    options = parser.parse_args()
    # A first call has to compile, and must not find its program on the disk.
    jax.config.update("jax_enable_compilation_cache", TINY)
    print(describe_machine())
    for name in options.parts:
        print(f"\n{parts[name].__doc__}")
        parts[name](options)


if __name__ == "__main__":
    main()
