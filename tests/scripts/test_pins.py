import re
import tomllib
from importlib import metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def pins(file_name):
    found = {}
    for line in (ROOT / file_name).read_text().splitlines():
        if line.startswith("-r "):
            found |= pins(line.removeprefix("-r "))
        elif not line.startswith("#"):
            exact = re.fullmatch(r"([\w.-]+)==([\w.]+)(; .*)?", line)
            assert exact, f"{line!r} is not an exact pin"
            found[canonicalize_name(exact[1])] = exact[2]
    return found


@pytest.mark.parametrize(
    ("file_name", "wanted"),
    [
        ("requirements.txt", PROJECT["dependencies"]),
        ("requirements-dev.txt", PROJECT["optional-dependencies"]["dev"]),
    ],
)
def test_every_dependency_however_indirect_is_pinned_within_its_range(file_name, wanted):
    pinned = pins(file_name)
    waiting = [Requirement(text) for text in wanted]
    seen = set()
    while waiting:
        requirement = waiting.pop()
        name = canonicalize_name(requirement.name)
        assert name in pinned, f"{file_name} has no pin for {name}"
        assert pinned[name] in requirement.specifier, f"{file_name} does not satisfy {requirement}"
        extras = frozenset({"", *requirement.extras})
        if (name, extras) not in seen:
            seen.add((name, extras))
            waiting += [
                need
                for need in map(Requirement, metadata.requires(name) or [])
                if not need.marker or any(need.marker.evaluate({"extra": extra}) for extra in extras)
            ]
