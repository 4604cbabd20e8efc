"""`topsketch list`."""

import json
from collections.abc import Mapping
from dataclasses import asdict

from app.cli.arguments.options import Listing
from app.cli.output.answers import output_format, write_csv
from app.cli.service import asking
from sketch.client import Description
from sketch.keytext import printable

_COLUMNS = "name", "key_type", "k", "window", "updates"
_Row = tuple[str | None, ...]


def run(options: Listing) -> None:
    with asking(options.service) as client:
        sketches = client.list()
    described = {sketch.name for sketch in sketches}
    lost = {name: damage for name, damage in sketches.damage.items() if name not in described}

    def table(digits: str) -> list[_Row]:
        rows = {sketch.name: _row(sketch, digits) for sketch in sketches}
        rows |= {name: (printable(name), None, None, None, "damaged") for name in lost}
        return [_COLUMNS, *(rows[name] for name in sorted(rows))]

    match output_format(options.output_format):
        case "json":
            listing = {"sketches": [_as_json(sketch, sketches.damage) for sketch in sketches]}
            if lost:
                listing["unreadable"] = [{"name": name, "damage": lost[name]} for name in lost]
            print(json.dumps(listing, default=float))
        case "csv":
            write_csv(table("d"))
        case _ if sketches or lost:
            rows = table(",d")
            widths = [max(len(cell or "") for cell in column) for column in zip(*rows, strict=True)]
            for row in rows:
                cells = zip(row, "<<><>", widths, strict=True)
                print("  ".join(f"{cell or '':{side}{width}}" for cell, side, width in cells))
        case _:
            print("No sketches.")


def _row(sketch: Description, digits: str) -> _Row:
    panes = "{retention}" if "retention" in (sketch.window or ()) else "{keep} x {pane}"
    window = sketch.window and (panes + " {clock} {zone}").format_map({"zone": ""} | sketch.window)
    return (
        printable(sketch.name),
        sketch.settings.key_type,
        f"{sketch.settings.k:{digits}}",
        printable(window.strip()) if window else None,
        "damaged" if sketch.updates is None else f"{sketch.updates:{digits}}",
    )


def _as_json(sketch: Description, damage: Mapping[str, str]) -> dict[str, object]:
    """As the service describes it."""
    described = asdict(sketch)
    placement = {name: described.pop(name) for name in ("shards", "window")}
    if sketch.name in damage:
        described["damage"] = damage[sketch.name]
    return described | {"settings": sketch.settings.as_dict() | placement}
