"""The `qnstop` command."""

import os
import sys
import textwrap
import traceback
import warnings
from collections.abc import Sequence

import qnstop_jax
from qnstop_jax.cli.arguments import parse

FAILED, MISTAKE, INTERRUPTED, BROKEN_PIPE = 1, 2, 130, 141
# A message may quote a point of hundreds of variables.
LINE_LIMIT = 500


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    arguments = parse(sys.argv[1:] if argv is None else argv)
    warnings.formatwarning = lambda message, *_, **__: f"qnstop: warning: {message}\n"
    try:
        # JAX takes a second to import, which --help and a misspelled flag need not wait for.
        from qnstop_jax.cli.commands import COMMANDS

        status = COMMANDS[arguments.subcommand](arguments)
        sys.stdout.flush()
        return status
    except KeyboardInterrupt:
        return INTERRUPTED
    except Exception as error:
        if isinstance(error, BrokenPipeError) and _reader_has_gone():
            return BROKEN_PIPE
        if arguments.traceback:
            raise
        print(f"qnstop: error: {_one_line(error)}", file=sys.stderr)
        return MISTAKE


def _reader_has_gone() -> bool:
    """As `head` does. The broken pipe may also be one of the objective's own."""
    try:
        print(flush=True)
    except BrokenPipeError:
        os.dup2(
            os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno()
        )  # Python flushes at its exit.
        return True
    return False


def _one_line(error: Exception) -> str:
    """Return the message and its notes, and the place if it arose in the user's own code."""
    from qnstop_jax.evaluation.programs.command import CommandError

    if isinstance(error, CommandError):  # The program's own lines are not to be joined.
        return str(error)
    notes = [note for note in getattr(error, "__notes__", ()) if not note.startswith("Traceback")]
    text = "; ".join([str(error), *notes]).strip("; ")
    libraries = ("<", sys.prefix, sys.base_prefix, *qnstop_jax.__path__)
    stack = traceback.extract_tb(error.__traceback__)
    frames = [frame for frame in stack if not frame.filename.startswith(libraries)]
    if frames:
        text = f"{type(error).__name__} at {frames[-1].filename}:{frames[-1].lineno}: {text}"
    elif not isinstance(error, ValueError | TypeError | OSError | ImportError):
        text = f"{type(error).__name__}: {text}"
    return textwrap.shorten(text, LINE_LIMIT, placeholder=" ... (--traceback shows it all)")
