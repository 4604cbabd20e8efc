"""What a long test needs beyond Python. Without it the test is skipped, but in CI it fails."""

import importlib
import os
from collections.abc import Callable
from contextlib import suppress

import pytest

REQUIRED = os.environ.get("REQUIRE_SERVERS") == "1"


def needed(name: str, find: Callable[[], object] | None = None):
    """What `find` gives, or else the module `name`."""
    with suppress(ModuleNotFoundError):
        if found := find() if find else importlib.import_module(name):
            return found
    return (pytest.fail if REQUIRED else pytest.skip)(f"needs {name}")
