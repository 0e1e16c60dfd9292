"""A study's runs in a file, and the checkpoint that keeps them as they finish."""

import time
from collections.abc import Iterable
from typing import Any

import numpy as np

from qnstop_jax.problems.problem import Problem
from qnstop_jax.space.bounds import Bounds
from qnstop_jax.storage import archive
from qnstop_jax.study.scoring import Scorer
from qnstop_jax.study.trials import BY_SEED, Trials, joined

# The most of a study's time that goes into writing its checkpoint.
TIME_SHARE = 0.05
_ARRAYS = (*BY_SEED, "evals")


def content_of(study: Iterable[Trials], complete: bool) -> archive.Content:
    """An entry of an archive costs a millisecond, so each field's arrays stand end to end."""
    entries: list[dict[str, Any]] = []
    columns: dict[str, list[np.ndarray]] = {}
    for trials in study:
        problem, own = trials.problem, {name: getattr(trials, name) for name in _ARRAYS}
        own |= {"steps": np.concatenate(trials.steps), "box": np.array(problem.box)}
        own |= {"step counts": np.array([len(steps) for steps in trials.steps])}
        for name, array in own.items():
            columns.setdefault(name, []).append(array.ravel())
        minimum = None if problem.minimum is None else float(problem.minimum)
        facts = {"name": problem.name, "minimum": minimum, "citation": problem.citation}
        entries.append(
            {"problem": facts, "method": trials.method, "settings": trials.settings}
            | {"shapes": {name: array.shape for name, array in own.items()}}
        )
    header = {"comparison": {"complete": complete, "trials": entries}}
    arrays = {f"comparison/{name}": np.concatenate(parts) for name, parts in columns.items()}
    return archive.Content(header, arrays)


def read(path: archive.Path) -> tuple[tuple[Trials, ...], bool]:
    """Return the runs, and whether they were complete."""
    header, arrays = archive.read(path, "comparison")
    with archive.complete(path):
        study, used = [], dict.fromkeys(arrays, 0)
        for entry in header["comparison"]["trials"]:
            own = {}
            for name, shape in entry["shapes"].items():
                first = used[key := f"comparison/{name}"]
                used[key] += int(np.prod(shape))
                own[name] = arrays[key][first : used[key]].reshape(shape)
            problem = Problem(fun=_not_saved, bounds=Bounds(*own.pop("box")), **entry["problem"])
            steps = tuple(np.split(own.pop("steps"), np.cumsum(own.pop("step counts"))[:-1]))
            study.append(
                Trials(problem, entry["method"], steps=steps, settings=entry["settings"], **own)
            )
        return tuple(study), header["comparison"]["complete"]


class Finished:
    """The runs so far, by problem and method. With a path they include those of earlier calls."""

    def __init__(self, path: archive.Path | None) -> None:
        saved, self._complete = read(path) if archive.has_checkpoint(path) else ((), False)
        self._runs = {(trials.problem.name, trials.method): trials for trials in saved}
        self._path, self._due = path, 0.0
        if path is not None:
            archive.remove_stale_drafts(path)

    def get(self, problem: str, method: str) -> Trials | None:
        return self._runs.get((problem, method))

    def add(self, run: Trials) -> None:
        earlier, self._complete = self.get(run.problem.name, run.method), False
        self._runs[run.problem.name, run.method] = joined([earlier, run]) if earlier else run

    def check(self, name: str, method: str, settings: dict[str, object]) -> None:
        """Refuse to mix saved runs with runs of another kind."""
        if (saved := self.get(name, method)) is not None:
            for what, value in settings.items():
                if saved.settings.get(what) != value:
                    self._refuse(saved, what, saved.settings.get(what), value)

    def check_function(self, scorer: Scorer, saved: Trials) -> None:
        """A file cannot keep a function, but it has the values that the function gave."""
        if not scorer.noisy or scorer.functions.exact is not None:
            before, now = saved.value[0], scorer.noise_free(saved.x[:1])[1][0]
            if before < np.inf > now and not np.isclose(now, before, rtol=1e-6, atol=1e-12):
                self._refuse(saved, "value at the first answer", before, now)

    def write(self, complete: bool = False, *, last: bool = False) -> None:
        """Write the file if that is due, which the first time and the `last` are."""
        began = time.monotonic()
        if self._path is not None and (last or began >= self._due):
            content = content_of(self._runs.values(), complete or self._complete)
            archive.write_checkpoint(self._path, content, last=last)
            self._due = began + (time.monotonic() - began) / TIME_SHARE

    def _refuse(self, saved: Trials, what: str, before: object, now: object) -> None:
        raise ValueError(
            f"the checkpoint {self._path} has other runs of {saved.method} on "
            f"{saved.problem.name}: their {what} was {before}, and in this call it is {now}. Pass "
            "another path, or give the method or the problem another name."
        )


def _not_saved(x: object) -> float:
    raise RuntimeError("a saved comparison holds no code, so its problems cannot be evaluated")
