"""Timing contenders side by side, and writing the figures into their pages."""

import argparse
import os
import platform
import re
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

FOLDER = Path(__file__).parent
CHARTS = FOLDER / "charts"
RESULTS = FOLDER / "README.md"
HEADLINES = FOLDER.parent / "docs" / "reference" / "performance.md"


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


def publish(section: str, markdown: str, quick: bool) -> None:
    """Put `markdown` between `<!-- section -->` and `<!-- /section -->` in the README."""
    print(markdown, end="\n\n", flush=True)
    _replace(RESULTS, f"<!-- {section} -->\n", f"<!-- /{section} -->", f"{markdown}\n", quick)


def headline(row: str, ours: str, peer: str, quick: bool) -> None:
    """Fill the two cells that follow `<!--row-->` in the manual's page of figures."""
    print(f"{row}: {ours} | {peer}", flush=True)
    _replace(HEADLINES, f"<!--{row}-->", "\n", f" | {ours} | {peer} |", quick)


def _replace(page: Path, opening: str, closing: str, new: str, quick: bool) -> None:
    """Replace the text between two markers, and name this machine on the page.

    A `quick` run only checks that the markers are there.
    """
    text = page.read_text()
    for before, after, between in (opening, closing, new), ("Machine: ", "\n", f"{hardware()}."):
        if before not in text:
            raise SystemExit(f"{page} has no {before.strip()}. Add it where the figures belong.")
        start = text.index(before) + len(before)
        text = text[:start] + between + text[text.index(after, start) :]
    if not quick:
        page.write_text(text)
