"""From the words of a command line to the typed options of one command."""

import sys
from argparse import ArgumentParser
from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass
from typing import Any

from app.cli.arguments.grammar import grammar
from app.cli.arguments.options import STANDARD_STREAM, UsageError, flag
from sketch.settings import Settings


def parse(argv: Sequence[str]) -> tuple[str, object]:
    """The command's name and its options. Exits with status 2 on a mistake."""
    parsed, rest = grammar().parse_known_args(argv or ["--help"])
    values = {name: value for name, value in vars(parsed).items() if value is not None}
    if "by" in values:
        values["grouped"] = True
    names = [field.name for field in fields(Settings)]
    values["settings"] = {name: values[name] for name in names if name in values}
    try:
        if values.get("for_diff"):
            values["settings"] = _for_diff(values["settings"])
        if values.get("prefix") == "any":
            if parsed.command not in ("top", "changes", "diff"):
                raise UsageError("--prefix any is for top, changes and diff; count with --fields")
            values["any_prefix"] = bool(values.pop("prefix"))
        # argparse closes a list of files at the first flag; people go on with it afterwards.
        if "files" in values and not any(word.startswith("-") and word != "-" for word in rest):
            values["files"] = [*values["files"], *rest] or _without_files(values)
        elif rest:
            raise UsageError(f"unrecognized arguments: {' '.join(rest)}")
        return parsed.command, _filled(parsed.options, values)
    except UsageError as error:
        parser: ArgumentParser = parsed.parser
        parser.error(str(error))


def _for_diff(settings: dict[str, Any]) -> dict[str, Any]:
    """These settings, and those that `--for-diff` stands for where no other flag has set them.

    Snapshots that are built apart, perhaps by different releases, must have equal settings. So
    these never depend on the data, and must never change.
    """
    for name in "grouped", "fields", "scheme", "epsilon":
        if name in settings:
            raise UsageError(f"--for-diff does not go with {flag(name)}; leave one of them out")
    match settings.get("key_type", "text"):
        case "text":
            return {"memory": "256KiB", "name_memory": "0", "spell_bytes": 64} | settings
        case "ipv6" | "uuid":  # Keys twice as long need twice the counters.
            return {"memory": "512KiB"} | settings
        case _:
            return {"memory": "256KiB"} | settings


def _without_files(values: Mapping[str, Any]) -> list[str]:
    """A command that names no file reads standard input, unless it asks a service."""
    if values["command"] in ("top", "changes", "explain") and values.keys() & {
        "name",
        "url",
        "token",
    }:
        return []
    if sys.stdin.isatty():
        raise UsageError("name a file, or - to read standard input")
    return [STANDARD_STREAM]


def _filled(options: Any, values: Mapping[str, Any]) -> object:
    """An instance of the dataclass `options`, and of each group in it, with these values."""
    groups = {
        field.name: _filled(field.type, values)
        for field in fields(options)
        if is_dataclass(field.type)
    }
    flags = {field.name: values[field.name] for field in fields(options) if field.name in values}
    return options(**flags | groups)
