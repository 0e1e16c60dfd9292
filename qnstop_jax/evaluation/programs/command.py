"""A program as the objective."""

import copy
import dataclasses
import inspect
import os
import shlex
import shutil
import signal
import subprocess
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qnstop_jax.evaluation import folders
from qnstop_jax.evaluation.programs import answers, fields, inputs
from qnstop_jax.evaluation.programs.answers import NoAnswerError, Outputs
from qnstop_jax.evaluation.programs.inputs import PathLike, Paths
from qnstop_jax.evaluation.response import BadValueError, Response

# Seeds fit a signed 32-bit integer, and some generators refuse 0.
SEEDS = 1, 2**31 - 1


class CommandError(RuntimeError):
    """A program has failed, or has given no answer."""


class UnreadCommandError(CommandError):
    """A program has ended well, but its output is not in the form that was expected."""


class Command:
    r"""A program as the objective: `Command("./simulate --rate {rate} --seed {seed}")`.

    No shell is involved, and each call runs in a new folder. Without `outputs`, the answer is what
    the program prints last: a number, or a JSON object with the parts of a `Response`.

    Args:
        command: A command line, or its words. `{name}` stands for a variable, `{x[0]}` for an entry
            of a vector and `{x}` for all of them. `{seed}` marks the program as noisy.
        template: A text file with the same fields, or a list of them. Each call's folder gets
            filled-in copies under the same names. `{input}` stands for the first.
        files: Files or folders that each call's folder gets as they are.
        results: A file that the program writes, which is read in place of what it prints.
        outputs: The numbers to read, as in `{"gain": r"gain\s*=\s*(\S+)"}`. The last match counts.
            A list of names finds lines such as `gain = 1.5`. They are logged as extras.
        response: Makes a value or a `Response` of the dict of outputs, or else of the program's
            JSON object. By default the value is the only output, or the one called "value".
        folder: Where the calls' folders are made, numbered and kept. By default they are temporary.
    """

    def __init__(
        self,
        command: str | Sequence[PathLike],
        *,
        template: Paths = None,
        files: Paths = None,
        results: PathLike | None = None,
        outputs: Outputs | None = None,
        response: Callable[[dict[str, Any]], Any] | None = None,
        folder: PathLike | None = None,
    ) -> None:
        self._inputs = inputs.Inputs(template, files, results)
        self._outputs, self._response = answers.patterns(outputs or ()), response
        if not (response is None or callable(response)):
            raise TypeError(f"response must be a function of the outputs, got {response!r}")
        if response is None and len(self._outputs) > 1 and "value" not in self._outputs:
            raise ValueError(
                "several outputs need a response, which says what to minimize, as in "
                f"response=lambda out: out[{next(iter(self._outputs))!r}]"
            )
        program, *words = inputs.split(command)
        if (found := shutil.which(os.path.expanduser(program))) is None:
            reason = "is not executable" if os.path.isfile(program) else "was not found"
            raise FileNotFoundError(f"the program {program!r} {reason}")
        self._words = [os.path.abspath(found), *map(self._inputs.located, words)]
        self._folder = None if folder is None else Path(folder).expanduser().absolute()
        self._bare = "value"
        """The part that `response` gives, if it gives no `Response`."""
        self._fields = fields.found_in([*self._words[1:], *self._inputs.templates.values()])
        # Only a program that takes a seed asks for random numbers.
        names = ["x", "rng"] if "seed" in dict(self._fields) else ["x"]
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        self.__signature__ = inspect.Signature([inspect.Parameter(name, kind) for name in names])

    def __repr__(self) -> str:
        return f"Command({shlex.join(self._words)!r})"

    def check(self, x: object) -> None:
        """Refuse fields that a point like `x` cannot fill, and variables that have no field."""
        fields.check(self._fields, x, self._given(None))

    def _for_a_fit(self) -> "Command":
        fitted = copy.copy(self)
        fitted._bare = "residuals"
        return fitted

    def __call__(self, x: object, rng: np.random.Generator | None = None) -> Any:
        values = self._given(rng) | dict(fields.variables(x))
        words = self._words[:1] + [
            w for word in self._words[1:] for w in fields.words(word, values)
        ]
        with folders.new_folder(self._folder) as folder:
            self._inputs.put_into(folder, values)
            # With pipes, a child that the program leaves behind would keep the call waiting.
            with open(folder / "stdout.txt", "wb") as out, open(folder / "stderr.txt", "wb") as err:
                status = subprocess.call(
                    words, cwd=folder, stdin=subprocess.DEVNULL, stdout=out, stderr=err
                )
            try:
                answer = self._read(status, folder)
            except ValueError as error:
                raise self._failure(words, folder, error) from None
        return self._respond(answer) if isinstance(answer, dict) else answer

    def _given(self, rng: np.random.Generator | None) -> dict[str, list[Any]]:
        """Return the fields that are not variables."""
        first = {"input": [*self._inputs.templates][:1]} if self._inputs.templates else {}
        return {"seed": [int(np.random.default_rng(rng).integers(*SEEDS))], **first}

    def _read(self, status: int, folder: Path) -> float | Response | dict[str, Any]:
        """Raise a ValueError that says what the program did, if it has given no answer."""
        if status < 0:
            raise ValueError(f"was ended by signal {-status} ({signal.strsignal(-status)})")
        if status:
            raise ValueError(f"exited with status {status}")
        if not (path := folder / (self._inputs.results or "stdout.txt")).is_file():
            written = ", ".join(sorted(own.name for own in folder.iterdir())[:20])
            raise NoAnswerError(f"wrote no file {self._inputs.results}; its folder has {written}")
        text = answers.text_of(path)
        if self._outputs:
            return answers.named(text, self._outputs)
        return answers.last_answer(text) if self._response is None else answers.last_object(text)

    def _respond(self, outputs: dict[str, Any]) -> Response:
        extras = {name: a for name, a in outputs.items() if isinstance(a, int | float)}
        try:
            made = (self._response or _plain_value)(outputs)
        except KeyError as error:
            names = ", ".join(outputs)
            raise BadValueError(
                f"response asks for {error}, but the outputs are {names}"
            ) from error
        if made is None:
            raise BadValueError("response must return a number or a Response, but returned None")
        made = made if isinstance(made, Response) else Response(**{self._bare: made})
        return dataclasses.replace(made, extras=extras | dict(made.extras or {}))

    def _failure(self, words: list[str], folder: Path, error: ValueError) -> CommandError:
        paths = {
            "output": "stdout.txt",
            "results file": self._inputs.results,
            "stderr": "stderr.txt",
        }
        texts = {
            name: answers.text_of(folder / path, 2**16)
            for name, path in paths.items()
            if path and (folder / path).is_file()
        }
        lines = [f"`{shlex.join(words)}`{f' in {folder}' * bool(self._folder)} {error}."]
        ends = {name: answers.ending(text) for name, text in texts.items()}
        lines += [f"Its {name} ends with:\n{end}" for name, end in ends.items() if end]
        lines += ["Its stderr is empty."] * (not ends.get("stderr"))
        if not isinstance(error, NoAnswerError):
            return CommandError("\n".join(lines))
        read = texts.get("results file", texts.get("output", ""))
        return UnreadCommandError("\n".join([*lines, answers.advice(read)]))


def _plain_value(outputs: dict[str, Any]) -> Any:
    return outputs.get("value", next(iter(outputs.values())))
