"""Check each kind of run on JAX's default device against the CPU, and measure its speed.

Without an accelerator, the CPU runs an accelerator's code in its place. Absent peers are skipped.
"""

import re
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))

import jax
import offline
import online
from arguments import TINY, new_parser, sized
from cases import CASES
from timing import describe_machine


def main() -> None:
    parser = new_parser(__doc__)
    add = parser.add_argument
    add("--compile-for", choices=("h100", "cpu"), help="only compile, and count the launches")
    add("--cases", default=sized("", "^A fit"), help="a regular expression for the rows to run")
    add("--counts", nargs="+", type=int, default=sized([10**2, 10**4, 10**6], [4, 8]))
    add("--minutes", type=float, default=7, help="what would not end by then is left out")
    options = parser.parse_args()
    if options.compile_for:
        jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_compilation_cache", TINY and not options.compile_for)
    print(describe_machine())
    cases = {k: v for k, v in CASES.items() if re.search(options.cases, k) and v.is_installed}
    if options.compile_for:
        offline.report(cases, card=options.compile_for == "h100")
    elif wrong := online.report(cases, options.counts, 60 * options.minutes):
        sys.exit(f"These do not agree with the CPU: {'; '.join(wrong)}")


if __name__ == "__main__":
    main()
