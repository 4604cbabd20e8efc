"""Run the benchmarks in turn, each in a process of its own: all of them, or those named."""

import subprocess
import sys
import time

from tests.support.service import COMMAND

TIMED = [
    *("library", "batches", "exact", "windows", "retention", "growth"),
    *("service", "viewers", "writer", "neighbours", "costs"),
    *("command", "ndjson", "start", "groups", "explain", "postgres", "spark"),
]
UNTIMED = ["accuracy", "causes", "guarantees", "faults", "soak"]
ALL = TIMED + UNTIMED


def main(arguments: list[str]) -> None:
    flags = [argument for argument in arguments if argument.startswith("-")]
    names = [argument for argument in arguments if argument not in flags] or ALL
    if unknown := set(names).difference(ALL):
        sys.exit(f"No benchmark is called {min(unknown)}; choose from {', '.join(ALL)}.")
    subprocess.run([*COMMAND, "warm"], check=True)  # So that no timing includes compiling.
    failed = []
    for name in names:
        print(f"== {name}", flush=True)
        start = time.monotonic()
        if subprocess.call([sys.executable, "-m", f"benchmarks.{name}", *flags]):
            failed.append(name)
        print(f"== {name} ended after {time.monotonic() - start:.0f} s", flush=True)
    if failed:
        sys.exit(f"These failed, so their figures may be old: {' '.join(failed)}")


if __name__ == "__main__":
    main(sys.argv[1:])
