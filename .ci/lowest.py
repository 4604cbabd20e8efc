"""Prints what `make test-lowest` needs: each dependency at its lower bound, and the test tools."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
# Schemathesis needs a newer rich than topsketch does. Only a long test uses it.
tools = [tool for tool in project["optional-dependencies"]["test"] if tool != "schemathesis"]
print(*(line.replace(">=", "==", 1) for line in project["dependencies"]), *tools, sep="\n")
