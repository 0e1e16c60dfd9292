"""What a batch of results from vmap prints."""

import collections
import itertools
from typing import Any

import jax
import numpy as np

from qnstop_jax.space import names
from qnstop_jax.space.choices import Choice
from qnstop_jax.space.layout import without_rest
from qnstop_jax.status import Status

MOST_VARIABLES = 12


def rows(results: Any) -> dict[str, str | None]:
    codes = np.asarray(results.code)
    counts = collections.Counter(codes.ravel().tolist()).most_common()
    shape = " × ".join(f"{length:,}" for length in codes.shape)
    summary: dict[str, str | None] = {
        "results": f"{shape}, of which {np.sum(results.success):,} succeeded",
        "status": ", ".join(f"{count:,} {Status(code).name}" for code, count in counts),
    }
    if not codes.size:
        return summary
    return summary | {
        "fun": _range(results.fun),
        "x": _variables(without_rest(results.x)[0], codes.ndim, names.choices(results._layout)),
        "x_stderr": _error_bars(results.x_stderr, codes.size),
        "nfev": _range(results.nfev),
        "method": f"{results.method} ({results.evaluation} objective{', noisy' * results.noisy})",
    }


def _variables(x: Any, axes: int, choices: dict[str, Choice]) -> str:
    columns = names.columns(x)
    if axes > 1:
        columns = names.columns(jax.tree.map(lambda a: a.reshape(-1, *a.shape[axes:]), x))
    shown = dict(itertools.islice(columns, MOST_VARIABLES))
    texts = {k: _counts(choices[k], a) if k in choices else _range(a) for k, a in shown.items()}
    lines = [f"{name:<{max(map(len, shown))}}  {text}" for name, text in texts.items()]
    more = sum(1 for _ in columns)
    return "\n".join(lines + [f"and {more:,} more"] * bool(more))


def _error_bars(errors: Any, count: int) -> str | None:
    if errors is None:
        return None
    table = np.hstack([np.reshape(leaf, (count, -1)) for leaf in jax.tree.leaves(errors)])
    return f"all finite in {np.isfinite(table).all(axis=1).sum():,}"


def _counts(choice: Choice, indices: np.ndarray) -> str:
    common = collections.Counter(indices.astype(int).tolist()).most_common(5)
    return ", ".join(f"{choice.labels[index]} in {count:,}" for index, count in common)


def _range(values: Any) -> str:
    low, middle, high = np.quantile(values, [0, 0.5, 1], method="lower")
    return f"median {middle:.6g}, from {low:.6g} to {high:.6g}"
