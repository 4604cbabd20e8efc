"""Inputs for the command, and its outputs."""

import csv
import io
import json
import subprocess
from pathlib import Path
from typing import NamedTuple

from tests.support.service import COMMAND


class Result(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def rows(self) -> list[dict[str, str]]:
        assert self.status == 0, self.err
        return list(csv.DictReader(io.StringIO(self.out)))

    @property
    def totals(self) -> list[tuple[str, int]]:
        return [(row["key"], int(row["estimate"])) for row in self.rows]


def write(name: str, text: str) -> str:
    Path(name).write_text(text, encoding="utf-8")
    return name


def updates(name: str, totals: dict[str, float]) -> str:
    """An NDJSON file, which can hold any key."""
    return write(
        name, "".join(json.dumps({"key": k, "delta": d}) + "\n" for k, d in totals.items())
    )


def spawn(*words: str, **options) -> subprocess.Popen[bytes]:
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    return subprocess.Popen([*COMMAND, *words], **(pipes | options))
