"""The headings and the texts that we write into tables."""

import re
from collections.abc import Iterable

from qnstop_jax.evaluation.response import PARTS

NOTES = ("run", "start", "folder", "seconds", "failed", "error", "state", "status")


def key(heading: str) -> tuple[str, ...]:
    """Return the words and numbers of a heading, without a unit in brackets at its end."""
    bare = re.sub(r"(?<=\S)\s*(\((?!\d+\)).*\)|\[(?!\d+\])[^\[\]]*\])$", "", heading.strip()[:200])
    return tuple(re.findall(r"[^\W\d_]+|\d+", bare.casefold()))


def of_variable(name: str) -> str:
    """Return a variable's heading, which must not be that of another column."""
    own = key(name)
    is_fixed = len(own) == 1 and own[0] in (*PARTS[:3], *NOTES[:6], "value")
    is_numbered = len(own) > 1 and own[0] in PARTS and own[1].isdigit()
    return f"x.{name}" if is_fixed or is_numbered else name


def of_part(title: str, variables: Iterable[str]) -> str:
    """Return the heading for one of `Form.titles`. An extra has its bare name, if that is free."""
    if (name := title.removeprefix("extras.")) == title:
        return title
    taken = {*map(key, (*variables, *NOTES, "value"))}
    is_free = key(name) not in taken and key(name)[:1] not in ((), ("x",))
    return name if is_free and not name.lower().startswith(PARTS) else title


def as_text(text: str) -> str:
    """Return a cell that no spreadsheet takes for a formula, even if it splits at ';'."""
    return re.sub(r"(^\s*|; ?)(?=[=+\-@])", r"\1'", text)
