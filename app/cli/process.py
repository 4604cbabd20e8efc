"""From arguments to an exit status."""

import gc
import importlib
import io
import os
import re
import signal
import sys
from collections.abc import Sequence
from typing import NoReturn

from app.cli.arguments import parse
from app.cli.arguments.options import flag
from app.cli.terminal import say
from app.imports import skip_optional_packages
from app.readers.errors import ReadError

_CLOSED_PIPE = 128 + signal.SIGPIPE
_SETTING = re.compile(r"\b(?:decimals(?==)|group_memory|key_type|name_memory|spell_bytes)")


def run(argv: Sequence[str]) -> int:
    """Carry out one command line. Refusals, here and in the library, are `ValueError`s."""
    try:
        try:
            command, options = parse(argv)
            # Imported only now, so that `--help` and a mistyped flag wait for nothing.
            importlib.import_module(f"app.cli.commands.{command}").run(options)
        finally:
            sys.stdout.flush()
    except SystemExit as stop:
        return stop.code if isinstance(stop.code, int) else int(stop.code is not None)
    except BrokenPipeError:
        return _CLOSED_PIPE
    except (ValueError, OSError, MemoryError) as error:
        for line in [_explain(error), *_flag_hints(str(error)), *getattr(error, "__notes__", ())]:
            say(line)
        return 1
    return 0


def run_and_exit() -> NoReturn:
    """Run the process's own command line."""
    for name, mode in ("stdin", "r"), ("stdout", "w"), ("stderr", "w"):
        if getattr(sys, name) is None:  # Closed by the shell, as in `2>&-`.
            setattr(sys, name, os.fdopen(os.open(os.devnull, os.O_RDWR), mode))
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Only a terminal is bound to the locale. In a file, an escape would be another key.
        encoding = None if sys.stdout.isatty() else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
    if sys.argv[1:2] == ["serve"]:
        sys.exit(run(sys.argv[1:]))
    # Importing numba makes a great many objects and no garbage.
    gc.set_threshold(200_000)
    skip_optional_packages()
    status = run(sys.argv[1:])
    # All output is flushed. Tearing the interpreter down would take longer than counting a small
    # file, and would wait for a reading thread that is blocked on a pipe.
    os._exit(status)


def _explain(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "out of memory; choose a smaller sketch with -k or --memory."
    if isinstance(error, ReadError):
        return error.describe(option=flag)
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error)


def _flag_hints(message: str) -> list[str]:
    """The library's messages give settings their Python names."""
    names = sorted(set(_SETTING.findall(message)))
    return [f"The flag for {name} is {flag(name)}." for name in names if flag(name) not in message]
