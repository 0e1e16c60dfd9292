"""What one result prints."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from qnstop_jax.arrays import AnyArray
from qnstop_jax.results import constraints, estimates
from qnstop_jax.space import names
from qnstop_jax.space.choices import Choice
from qnstop_jax.space.key_order import key_order, with_key_order
from qnstop_jax.space.layout import without_rest

DIGITS = 6
# Noise leaves a minimizer far less sure than the value there.
NOISY_DIGITS = 4
MOST_NAMED = 12
_NOISY_FIT = "under noise these errors may be far too small; use qn.intervals"


def rows(result: Any) -> dict[str, object]:
    """`result` has each choice as its index."""
    digits = NOISY_DIGITS if result.noisy else DIGITS
    variables, failed = without_rest(result.x)[0], f" ({result.nfailed:,} failed)"
    message = result._ending if result.success else result.message  # The tables tell the rest.
    violation = result.constraint_violation
    return {
        "status": f"{result.status.name}: {message}",
        "success": result.success,
        "fun": _value(result),
        "x": estimates.table(result) or _tree(variables, digits, result._choices),
        "note": _NOISY_FIT if result.noisy and result.x_stderr is not None else None,
        "on bounds": _on_bounds(result),
        "limits": result.constraints and constraints.table(result.constraints),
        "violation": f"{violation:.3g}" if violation else None,
        "extras": None if result.extras is None else _tree(result.extras, digits),
        "nfev": f"{result.nfev:,}" + failed * bool(result.nfailed),
        "nit": f"{result.nit:,}",
        "starts": f"{len(result.starts):,}",
        "method": f"{result.method} ({result.evaluation} objective{', noisy' * result.noisy})",
    }


def aligned(texts: Mapping[str, object]) -> str:
    lines = (f"{name:>9}: {text}" for name, text in texts.items() if text is not None)
    return "\n".join(line.replace("\n", "\n" + " " * 11) for line in lines)


def _value(result: Any) -> str:
    fun, error = float(result.fun), float(result.fun_stderr)
    if result.noisy:
        return estimates.measured(fun, error) + f" ± {error:.2g}" * (not 0 < error < np.inf)
    digits = 7 if result.starts.fun.dtype == np.float32 else 10
    is_open = bool(np.isnan(error) and np.isfinite(fun))
    return f"{fun:.{digits}g}" + " (the best draw, if there is noise)" * is_open


def _on_bounds(result: Any) -> str | None:
    if result._sides is None or not (sides := np.asarray(result._sides)).any():
        return None
    layout = result._layout
    places, chosen = names.places(layout).items(), layout.choice_at
    found = [
        f"{name} ({'lower' if sides[i] < 0 else 'upper'})"
        for name, i in places
        if sides[i] and i not in chosen
    ]
    more = f" and {len(found) - MOST_NAMED:,} more" * (len(found) > MOST_NAMED)
    return ", ".join(found[:MOST_NAMED]) + more or None


class _Text(str):
    """Shows an array inside a dict as it prints alone."""

    def __repr__(self) -> str:
        return str(self)


def _tree(tree: Any, digits: int, choices: Any = ()) -> str:
    leaves, treedef = jax.tree.flatten(tree)
    each = zip(leaves, choices or [()] * len(leaves), strict=True)
    texts = jax.tree.unflatten(treedef, [_text(leaf, digits, own) for leaf, own in each])
    return str(with_key_order(texts, key_order(tree)))


def _text(leaf: AnyArray, digits: int, choices: tuple[tuple[int | None, Choice], ...]) -> _Text:
    def number(value: Any) -> str:
        return f"{value:.0f}" if abs(value) < 1e9 and value == int(value) else f"{value:.{digits}g}"

    if not choices:
        style: Any = {"threshold": 12, "max_line_width": 80, "formatter": {"float_kind": number}}
        return _Text(np.array2string(np.asarray(leaf), **style))
    texts = [*map(number, np.ravel(leaf))]
    for place, choice in choices:
        texts[place or 0] = choice.labels[int(np.ravel(leaf)[place or 0])]
    return _Text(f"[{' '.join(texts)}]" if np.ndim(leaf) else texts[0])
