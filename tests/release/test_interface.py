"""Every released name, signature, field and flag is still there. Additions are free.

Each of `RECORDS` is what its commit printed when it ran this file as a script. A record must never
be written again: a release adds one, and a change that is meant goes into `DELIBERATE`.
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
from typing import NamedTuple, get_args, get_type_hints

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qnstop_jax as qn

FOLDER = Path(__file__).parents[1] / "data" / "release"
RECORDS = {"4e5dc8f": "interface.json", "1087c89": "interface-2.json"}


class Change(NamedTuple):
    """In the records of `name`, the entry `old` now reads `new`, or is gone if that is None."""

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
# The fields of a method's `setting` that docs/extending.md names.
SETTING = {"max_evals", "widths", "steps", "noisy", "common_random_numbers", "differentiable"}
SETTING |= {"constraints", "residuals", "equalities", "walls", "lower", "upper", "scale"}
SETTING |= {"batch_size", "any_order", "scarce", "subspace"}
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
    limit = {"type": "ineq", "fun": lambda x: 1 - x @ x}
    options = {"max_evals": 40, "evaluation": "host", "log": True}
    fit = qn.least_squares(
        lambda x: np.r_[x, 0] - 0.3, [0.5, 0.5], BOX, method="pattern", **options
    )
    limited = qn.minimize(problem.fun, BOX, method="surrogate", constraints=limit, **options)
    returned = {
        "least_squares()": fit,
        "result.evaluations": fit.evaluations,
        "result.constraints": limited.constraints,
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
    found["method.setting"] = sorted(SETTING.intersection(found["method.setting"]))
    # A run without linear constraints has no walls, so their type is read from the annotation.
    walls, _ = get_args(get_type_hints(type(returned["method.setting"]))["walls"])
    found["method.setting.walls"] = [n for n in ("heights", "normals") if n in members(walls)]
    fit = returned["least_squares()"]
    found["least_squares()"] = [name for name in members(fit) if getattr(fit, name) is not None]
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
    for words in ([], ["problems"], ["run"], ["compare"], ["plot"]):
        text = qnstop(*words, "--help")
        flags = re.findall(r"^  (?:-\w(?: \S+)?, )?(--[\w-]+)( \S)?", text, re.MULTILINE)
        flags += [(short, "") for short in re.findall(r"^  (-\w)\b", text, re.MULTILINE)]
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


def recorded(commit):
    return json.loads((FOLDER / RECORDS[commit]).read_text())


def released(commit, section):
    record = recorded(commit)[section]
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


@pytest.mark.parametrize("commit", RECORDS)
def test_every_released_call_means_what_it_did(commit):
    now, faults = signatures(), []
    for name, old in released(commit, "signatures").items():
        found = breaks(old, now[name]) if name in now else ["it is gone"]
        faults += [f"{name}: {fault}" for fault in found]
    assert faults == []


@pytest.mark.parametrize("section", ["attributes", "constants", "command_line"])
def test_nothing_released_is_gone(section):
    now = SECTIONS[section]()
    entries = [(c, n, e) for c in RECORDS for n, old in released(c, section).items() for e in old]
    assert [(commit, n, e) for commit, n, e in entries if e not in now.get(n, ())] == []


def test_each_deliberate_change_has_a_reason_and_a_released_entry():
    sections = [section for commit in RECORDS for section in recorded(commit).values()]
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
