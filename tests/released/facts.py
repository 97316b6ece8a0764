"""What a release offered, as lines of text, and what a later tree has lost of it.

A line is a subject and its facts: `cbfs mount --volume | takes 1 | default 'workspace'`. A later tree may add
subjects and facts. It must keep each recorded one, except that a command may need less, and a signature may change in
ways that no caller notices.
"""

import ast
from pathlib import Path
from typing import NamedTuple

import pytest

FOLDER = Path(__file__).parent
RELEASES = sorted(path.parent for path in FOLDER.glob("*/python.txt"))
for_each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
_SEPARATOR = " | "
_SIGNATURES = ("def(", "async def(")


def write(path, subjects):
    path.write_text("".join(_SEPARATOR.join((subject, *facts)) + "\n" for subject, facts in sorted(subjects.items())))


def read(path):
    lines = (line.split(_SEPARATOR) for line in path.read_text().splitlines())
    return {subject: facts for subject, *facts in lines}


def losses(released, current):
    """One sentence for each released subject or fact that `current` lacks."""
    lost = []
    for subject, facts in released.items():
        if subject not in current:
            lost.append(f"{subject} is gone")
            continue
        for fact in facts:
            lost += [f"{subject}: {reason}" for reason in _why_lost(fact, current[subject])]
    return lost


def assert_kept(path, current):
    lost = losses(read(path), current)
    assert not lost, "\n".join((f"The release {path.parent.name} offered what this tree does not:", *lost))


def _why_lost(fact, facts):
    if fact in facts:
        return []
    if fact.startswith("needs"):
        needed = {word for each in facts if each.startswith("needs") for word in each.split()}
        return [f"{word} is required, and was not" for word in sorted(needed - {"nothing", *fact.split()})]
    kind = fact.partition("(")[0] + "("
    if kind in _SIGNATURES and (new := next((each for each in facts if each.startswith(kind)), None)):
        return _broken_calls(_parameters(fact), _parameters(new))
    return [f"`{fact}` no longer holds; it has `{_SEPARATOR.join(facts)}`"]


class _Parameter(NamedTuple):
    position: int | None
    is_named: bool
    default: str | None


def _parameters(signature):
    """By name, with `*` and `**` for those that take the rest."""
    given = ast.parse(f"def _{signature[signature.index('(') :]}: ...").body[0].args
    ordered = given.posonlyargs + given.args
    defaults = [None] * (len(ordered) - len(given.defaults)) + given.defaults + given.kw_defaults
    found = {}
    for index, (each, default) in enumerate(zip(ordered + given.kwonlyargs, defaults, strict=True)):
        position = index if index < len(ordered) else None
        found[each.arg] = _Parameter(position, each not in given.posonlyargs, default and ast.unparse(default))
    rest = {"*": given.vararg, "**": given.kwarg}
    return found | {stars: _Parameter(None, False, "()") for stars, is_there in rest.items() if is_there}


def _broken_calls(old, new):
    reasons, unmatched = [], dict(new)
    at = {each.position: name for name, each in new.items() if each.position is not None}
    for name, before in old.items():
        after = unmatched.pop(name if before.is_named or before.position is None else at.get(before.position), None)
        if after is None:
            reasons.append(f"the parameter {name} is gone")
        elif before.position not in (None, after.position):
            reasons.append(f"the parameter {name} is no longer at position {before.position}")
        elif before.is_named and not after.is_named:
            reasons.append(f"the parameter {name} can no longer be given by name")
        elif before.default not in (None, after.default):
            reasons.append(f"the default of {name} was {before.default}, and is {after.default or 'gone'}")
    return reasons + [f"the new parameter {name} is required" for name, each in unmatched.items() if not each.default]
