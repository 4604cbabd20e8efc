"""`topsketch top` against the shell's usual pipeline, on a file of text keys."""

import os
import shlex
import statistics
import subprocess
import sys
import sysconfig
import tempfile
from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from benchmarks.report import hardware, publish, race, table
from benchmarks.streams import random_keys, zipf_ranks

TOPSKETCH = shlex.quote(str(Path(sysconfig.get_path("scripts"), "topsketch")))
OURS = "`topsketch top`"
SORT = r"`LC_ALL=C sort \| uniq -c \| sort -rn \| head`"
LONGER = 10

# A child's peak memory starts from its parent's, so a small process has to stand between.
_MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1], shell=True, check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def write_log(path: Path, lines: int, distinct: int) -> None:
    """Every key once, and the other lines drawn from them by Zipf 1.1."""
    ranks = np.concatenate([np.arange(distinct), zipf_ranks(1.1, lines - distinct, distinct)])
    np.random.default_rng(0).shuffle(ranks)
    numbers = pa.array(random_keys(distinct)).cast(pa.string())
    names = pc.binary_join_element_wise("/item/", numbers, "\n", "")
    with path.open("wb") as file:
        for some in np.array_split(ranks, 20):
            text = names.take(some)
            file.write(text.buffers()[2][: pc.sum(pc.binary_length(text)).as_py()])


def measure(command: str) -> tuple[list[str], float]:
    """What a pipeline prints, and the peak MiB of its largest process."""
    output = subprocess.check_output([sys.executable, "-c", _MEASURE, command], text=True)
    *lines, peak = output.splitlines()
    return lines, int(peak) / (2**20 if sys.platform == "darwin" else 2**10)


def main() -> None:
    quick = "--quick" in sys.argv
    lines, distinct = (1_000_000, 250_000) if quick else (20_000_000, 5_000_000)
    printed: dict[str, list[str]] = {}
    peaks: dict[str, list[float]] = defaultdict(list)

    def run(name: str, command: str) -> None:
        printed[name], peak = measure(command)
        peaks[name].append(peak)

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "keys.txt")
        write_log(path, lines, distinct)
        os.sync()
        size, log, top = path.stat().st_size, shlex.quote(str(path)), f"{TOPSKETCH} top --limit 10"
        measure(f"{top} {log}")  # Compiles the kernels; benchmarks.start times that.
        once = {
            OURS: f"{top} {log}",
            SORT: f"export LC_ALL=C; sort {log} | uniq -c | sort -rn | head",
            f"{OURS}, from a pipe": f"cat {log} | {top} -",
        }
        timings = race({name: partial(run, name, line) for name, line in once.items()}, 3)
        longer = f"{OURS}, from a pipe, the file {LONGER} times over"
        pipeline = f"cat {' '.join([log] * LONGER)} | {top} -"
        timings |= race({longer: partial(run, longer, pipeline)}, 1)

    exact = {key: int(count) for count, key in map(str.split, printed[SORT])}
    found = {row[0]: int(row[1]) for row in (line.split(",") for line in printed[OURS][1:])}
    error = max(abs(found.get(key, 0) - count) / count for key, count in exact.items())
    peak = {name: statistics.median(each) for name, each in peaks.items()}
    rows = [
        (
            name,
            f"{timing.median:.1f} s {timing.spread if name in once else ''}".strip(),
            f"{timings[SORT].median / timing.median:.1f}×" if name in once else "",
            f"{peak[name]:,.0f} MiB",
        )
        for name, timing in timings.items()
    ]
    report = (
        table(["Command", "Time", "Speed against `sort`", "Peak memory"], rows)
        + f"\n\n{lines:,} lines ({size / 2**20:,.0f} MiB) hold {distinct:,} distinct text keys, "
        f"each once and then by Zipf 1.1. Times include start-up; the last is of one run. "
        f"The sketch's default settings list {len(found.keys() & exact)} of the exact top ten, "
        f"with errors of at most {error:.3%}. On the longer input, peak memory changes by "
        f"{peak[longer] / peak[OURS] - 1:+.1%}. `python -m benchmarks.command`; {hardware()}."
    )
    publish("reference/performance.md", "command", report, quick)


if __name__ == "__main__":
    main()
