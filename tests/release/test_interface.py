"""Every released name, signature, field and flag is still there. Additions are free.

`tests/data/release/interface.json` is what commit 4e5dc8f printed when it ran this file as a
script. It must never be written again: a change that is meant goes into `DELIBERATE`.
"""

import contextlib
import dataclasses
import functools
import importlib.metadata
import inspect
import io
import json
import re
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qnstop_jax as qn

RECORD = Path(__file__).parents[1] / "data" / "release" / "interface.json"


class Change(NamedTuple):
    """In the record of `name`, the entry `old` now reads `new`, or is gone if that is None."""

    name: str
    old: str
    new: str | None
    reason: str


DELIBERATE: list[Change] = [
    Change("StochasticQNSTOP", "eta=1.0", "eta=None", "with 1, most noisy runs ended above x0"),
]

METHODS = ["adaptive", "global", "stochastic", "strong", "spsa", "annealing", "surrogate"]
METHODS += ["interior-point", "direct", "pattern", "tgp-pattern"]
STATE_FIELDS = {"center", "gradient", "hessian", "shape", "radius", "mu"}
BOX = [(0, 1)] * 2


def parameters(function):
    """Return a signature as Python writes it, without annotations, one entry a parameter."""
    entries = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY and not any(e[0] == "*" for e in entries):
            entries.append("*")
        entries.append(str(parameter.replace(annotation=parameter.empty)))
        if parameter.kind is parameter.POSITIONAL_ONLY:
            entries = [*(entry for entry in entries if entry != "/"), "/"]
    return entries


def members(thing):
    """Return the public attributes of a class or an object, less those that any int has."""
    fields = [f.name for f in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
    return sorted({name for name in [*dir(thing), *fields] if name[0] != "_"} - set(dir(int)))


@functools.cache
def public_objects():
    """Return the public names with their objects, and the objects that public calls return."""
    named = {name: getattr(qn, name) for name in qn.__all__ if name != "problems"}
    named |= {f"problems.{name}": getattr(qn.problems, name) for name in qn.problems.__all__}
    problem = qn.problems.Problem("sum", lambda x: float(np.sum(x)), BOX)
    comparison = qn.compare([problem], ["pattern"], seeds=1, max_evals=20)
    result = qn.minimize(problem.fun, BOX, method="pattern", max_evals=20)
    returned = {
        "result.starts": result.starts,
        "result.history": result.history,
        "comparison.trials[0]": comparison.trials[0],
        "sensitivity()": qn.sensitivity(problem.fun, BOX, max_evals=64, emulate=False),
        "method.setting": qn.Method().setting,
    }
    return named, returned


def signatures():
    named, returned = public_objects()
    # The signatures of an enum are Python's, and vary with its version.
    named = {name: thing for name, thing in named.items() if thing is not qn.Status}
    found = {name: parameters(thing) for name, thing in named.items() if callable(thing)}
    classes = {name: thing for name, thing in named.items() if inspect.isclass(thing)}
    classes |= {name: type(thing) for name, thing in returned.items()}
    for name, cls in classes.items():
        for member in [*members(cls), "__len__", "__iter__", "__getitem__"]:
            function = inspect.getattr_static(cls, member, None)
            if inspect.isfunction(function) or isinstance(function, classmethod | staticmethod):
                found[f"{name}.{member}"] = parameters(getattr(cls, member))
    return found


def attributes():
    named, returned = public_objects()
    found = {"qnstop_jax": sorted(qn.__all__), "problems": sorted(qn.problems.__all__)}
    found |= {name: members(thing) for name, thing in named.items() if inspect.isclass(thing)}
    found |= {name: members(thing) for name, thing in returned.items()}
    found["result.status"] = [n for n in ("message", "name", "value") if hasattr(qn.Status(0), n)]
    for name in ("AdaptiveQNSTOP", "GlobalQNSTOP", "StochasticQNSTOP"):
        state = jax.eval_shape(named[name]().init, jax.random.key(0), jnp.zeros(2))
        found[f"{name}.init()"] = sorted(STATE_FIELDS.intersection(dir(state)))
    return found


def constants():
    classes = {name: thing for name, thing in public_objects()[0].items() if inspect.isclass(thing)}
    with pytest.raises(ValueError) as refusal:
        qn.Optimizer(BOX, method="no such method")
    return {
        "Status numbers": [f"{status.name}={status.value}" for status in qn.Status],
        "method=": [name for name in METHODS if repr(name) in str(refusal.value)],
        "Method.name": [f"{n}={c.name}" for n, c in classes.items() if issubclass(c, qn.Method)],
        "problems.names()": list(qn.problems.names()),
    }


def qnstop(*words):
    """Return what the `qnstop` command prints."""
    (command,) = importlib.metadata.entry_points(group="console_scripts", name="qnstop")
    with contextlib.redirect_stdout(io.StringIO()) as output:
        try:
            status = command.load()(list(words))
        except SystemExit as stop:
            status = stop.code
    assert status == 0
    return output.getvalue()


def command_line():
    found = {}
    for words in ([], ["problems"], ["run"], ["compare"]):
        text = qnstop(*words, "--help")
        flags = re.findall(r"^  (?:-\w, )?(--[\w-]+)( \S)?", text, re.MULTILINE)
        choices = [c for group in re.findall(r"\{(\S+?)\}", text) for c in group.split(",")]
        entries = {flag + " VALUE" * bool(value) for flag, value in flags} | set(choices)
        found[" ".join(["qnstop", *words, "--help"])] = sorted(entries)
    small = ["math:fsum", "--bounds", "0:1x2", "--max-evals", "20", "--json"]
    found["qnstop problems --json"] = list(json.loads(qnstop("problems", "--json"))[0])
    found["qnstop run --json"] = list(json.loads(qnstop("run", *small, "--method", "pattern")))
    rows = json.loads(qnstop("compare", *small, "--seeds", "1", "--methods", "pattern"))
    found["qnstop compare --json"] = list(rows[0])
    return found


SECTIONS = {f.__name__: f for f in (signatures, attributes, constants, command_line)}


def released(section):
    record = json.loads(RECORD.read_text())[section]
    changes = {(change.name, change.old): change.new for change in DELIBERATE}
    return {
        name: [new for old in entries if (new := changes.get((name, old), old)) is not None]
        for name, entries in record.items()
    }


class Parameter(NamedTuple):
    position: int | None
    by_keyword: bool
    default: str


def parsed(entries):
    found, positional = {}, True
    for position, entry in enumerate(entry for entry in entries if entry != "/"):
        name, _, default = entry.partition("=")
        positional &= name[0] != "*"
        if name[0] == "*" and name != "*":
            found["**kwargs" if name[1] == "*" else "*args"] = Parameter(None, False, "empty")
        elif name != "*":
            by_keyword = "/" not in entries[position + 1 :]
            found[name] = Parameter(position if positional else None, by_keyword, default)
    return found


def breaks(old, new):
    """Yield the ways in which a call that fits the `old` entries may mean something else now."""
    old, new = parsed(old), parsed(new)
    for name, was in old.items():
        now = new.get(name)
        if now is None:
            yield f"{name} is gone"
        elif was.position not in (None, now.position) or was.by_keyword > now.by_keyword:
            yield f"{name} has moved"
        elif was.default not in ("", now.default):
            yield f"{name}={was.default} is now {now.default or 'required'}"
    yield from (f"{n} is new and required" for n in new if n not in old and not new[n].default)


def test_every_released_call_means_what_it_did():
    now, faults = signatures(), []
    for name, old in released("signatures").items():
        found = breaks(old, now[name]) if name in now else ["it is gone"]
        faults += [f"{name}: {fault}" for fault in found]
    assert faults == []


@pytest.mark.parametrize("section", ["attributes", "constants", "command_line"])
def test_nothing_released_is_gone(section):
    now = SECTIONS[section]()
    gone = [(n, e) for n, old in released(section).items() for e in old if e not in now.get(n, ())]
    assert gone == []


def test_each_deliberate_change_has_a_reason_and_a_released_entry():
    sections = json.loads(RECORD.read_text()).values()
    entries = {(name, e) for section in sections for name in section for e in section[name]}
    assert [c for c in DELIBERATE if (c.name, c.old) not in entries or not c.reason] == []


@pytest.mark.parametrize(
    ("function", "faults"),
    [
        (lambda a=None, b=1, new=0, *, newer=0, c=2: None, []),
        (lambda a, b=1, c=2: None, []),
        (lambda a, b=1: None, ["c is gone"]),
        (lambda a, new=0, b=1, *, c=2: None, ["b has moved"]),
        (lambda a, *, b=1, c=2: None, ["b has moved"]),
        (lambda a, /, b=1, *, c=2: None, ["a has moved"]),
        (lambda a, b=3, *, c: None, ["b=1 is now 3", "c=2 is now required"]),
        (lambda a, b=1, *, c=2, new: None, ["new is new and required"]),
    ],
)
def test_only_additions_pass_for_the_same_signature(function, faults):
    assert list(breaks(["a", "b=1", "*", "c=2"], parameters(function))) == faults


if __name__ == "__main__":
    blocks = []
    for title, section in SECTIONS.items():
        lines = [f"  {json.dumps(name)}: {json.dumps(value)}" for name, value in section().items()]
        blocks.append(f' "{title}": {{\n' + ",\n".join(lines) + "\n }")
    print("{\n" + ",\n".join(blocks) + "\n}")
