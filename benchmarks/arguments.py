"""The flags that the benchmarks share."""

import argparse
import ast
import sys
from typing import Any, TypeVar

T = TypeVar("T")

# Read before the flags are parsed, so that a module's constants can depend on it.
TINY = "--tiny" in sys.argv


def sized(full: T, tiny: T) -> T:
    return tiny if TINY else full


def new_parser(description: str | None, options: bool = False) -> argparse.ArgumentParser:
    """Return a parser with `--tiny`, and if asked with `--option`, which fills a dict."""
    parser = argparse.ArgumentParser(description=description, allow_abbrev=False)
    add = parser.add_argument
    add("--tiny", action="store_true", help="only check that it runs; the figures mean nothing")
    if options:
        text = "a keyword for our runs, such as cheap=True; may be repeated"
        add("--option", dest="ours", action=_Keyword, default={}, metavar="NAME=VALUE", help=text)
    return parser


class _Keyword(argparse.Action):
    def __call__(self, parser: Any, found: Any, text: Any, flag: str | None = None) -> None:
        name, _, value = text.partition("=")
        if not (name.isidentifier() and value):
            parser.error(f"{flag} takes NAME=VALUE, got {text!r}")
        try:
            value = ast.literal_eval(value)
        except (ValueError, SyntaxError):
            value = str(value)  # A bare word, as in history=none.
        setattr(found, self.dest, getattr(found, self.dest) | {name: value})
