"""Tables of the names under which files hold fields, so that code may rename its own."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qnstop_jax.arrays import Arrays


def table(entries: str, stored: str = "", field: str = "") -> dict[str, str]:
    """Return each field's stored name, with these prefixes. An entry is `name` or `name=field`."""
    return {field + e.split("=")[-1]: stored + e.split("=")[0] for e in entries.split()}


def stored(source: object, names: Mapping[str, str]) -> Arrays:
    return {name: np.array(getattr(source, field)) for field, name in names.items()}


def fields(arrays: Mapping[str, np.ndarray], names: Mapping[str, str]) -> dict[str, Any]:
    return {field: arrays[name].copy()[()] for field, name in names.items()}
