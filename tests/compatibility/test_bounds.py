"""The declared lower bounds are the releases that `make test-lowest` tests, with no upper ones."""

import tomllib
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

ROOT = Path(__file__).parents[2]


def bounds(lines):
    return {
        canonicalize_name(requirement.name): [
            (bound.operator, Version(bound.version)) for bound in requirement.specifier
        ]
        for requirement in map(Requirement, lines)
    }


def test_each_dependency_is_tested_at_its_only_bound():
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    pinned = bounds((ROOT / "constraints-lowest.txt").read_text().splitlines()[1:])
    for name, bound in bounds(declared).items():
        [(_, version)] = pinned[name]
        assert bound == [(">=", version)], f"run `make pins`: {name}"
