"""Timing contenders side by side, and writing the figures into the manual."""

import argparse
import os
import platform
import re
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

DOCS = Path(__file__).parent.parent / "docs"


@dataclass(frozen=True)
class Timing:
    """The seconds that each repeat took."""

    seconds: list[float]

    @property
    def median(self) -> float:
        return statistics.median(self.seconds)

    @property
    def spread(self) -> str:
        """Half the range, as a share of the median."""
        return f"±{(max(self.seconds) - min(self.seconds)) / 2 / self.median:.0%}"


def argument_parser(description: str | None) -> argparse.ArgumentParser:
    """A benchmark's command line, with the flag that all of them take."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a small run that is only printed")
    return parser


def race(contenders: Mapping[str, Callable[[], object]], repeats: int = 5) -> dict[str, Timing]:
    """Time the contenders in turn, so that a slow spell of the machine falls on all of them."""
    timings = {name: Timing([]) for name in contenders}
    for _ in range(repeats):
        for name, run in contenders.items():
            start = time.perf_counter()
            run()
            timings[name].seconds.append(time.perf_counter() - start)
    return timings


def hardware() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    return (
        f"{model[1] if model else platform.processor()}, {os.cpu_count()} cores, "
        f"{platform.system()} {platform.machine()}, Python {platform.python_version()}"
    )


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(page: str, section: str, markdown: str, quick: bool) -> None:
    """Print `markdown` and put it between `<!-- section -->` and `<!-- /section -->` of a page.

    The figures of a `quick` run are only printed.
    """
    print(markdown, end="\n\n", flush=True)
    if quick:
        return
    path = DOCS / page
    opening, closing = f"<!-- {section} -->", f"<!-- /{section} -->"
    text = path.read_text()
    start, end = text.index(opening) + len(opening), text.index(closing)
    path.write_text(f"{text[:start]}\n{markdown}\n{text[end:]}")
