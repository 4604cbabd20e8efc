"""Items as a table with bars."""

from collections.abc import Sequence
from itertools import zip_longest

from rich.bar import Bar
from rich.console import Console, RenderableType
from rich.table import Table
from rich.text import Text

from sketch.items import Item, Top
from sketch.keytext import label, unnamed_label

_GAP = 2
_NARROWEST_KEY, _NARROWEST_PART = 12, 4
_NARROWEST_BAR, _WIDEST_BAR = 8, 40


def table_lines(
    items: Top[Item], key_flag: str | None, compared: bool, indent: int = 0
) -> list[str]:
    """When the terminal is narrow, keys fold and then bars and shares go. No figure is ever cut.

    The items are changes if two ranges are `compared`.
    """
    if not items:
        return [" " * indent + "No keys to list."]
    console = Console(markup=False, emoji=False, highlight=False)
    console.width -= indent
    amounts = [item.exact for item in items]
    main, sign = ("change", "+") if compared else ("estimate", "")
    figures = {main: [f"{amount.estimate:{sign},f}" for amount in amounts]}
    if any(amount.lower != amount.upper for amount in amounts):
        figures["lower"] = [f"{amount.lower:,f}" for amount in amounts]
        figures["upper"] = [f"{amount.upper:,f}" for amount in amounts]
    if compared:
        figures["before"] = [f"{amount.before:,f}" for amount in amounts]
        figures["after"] = [f"{amount.after:,f}" for amount in amounts]
    keys = _key_columns(items, key_flag, console.encoding)

    if not compared and (shares := items.shares()):
        with_shares = figures | {"share": [_percent(share) for share in shares]}
        if console.width - _width(with_shares) >= _NARROWEST_KEY:
            figures = with_shares
    taken = _width(figures)
    room = console.width - taken
    bars = room >= _NARROWEST_KEY + _GAP + _NARROWEST_BAR and not console.options.ascii_only
    key_room = room - (_GAP + max(_NARROWEST_BAR, room // 5) if bars else 0)
    widths = _fitted([max(cell.cell_len for cell in column) for column in keys], key_room)
    key_width = sum(widths) + _GAP * (len(widths) - 1)
    console.width = max(console.width, taken + key_width)

    table = Table(box=None, padding=(0, _GAP, 0, 0), pad_edge=False, header_style="bold")
    for column, width in zip(keys, widths, strict=True):
        table.add_column(column[0], overflow="fold", max_width=width)
    columns: list[Sequence[RenderableType]] = [*(one[1:] for one in keys), *figures.values()]
    for title in figures:
        table.add_column(title, justify="right", style="" if title == main else "dim")
    if bars:
        bar_width = min(room - key_width - _GAP, _WIDEST_BAR)
        table.add_column(width=bar_width)
        columns.append(_bars([item.estimate for item in items], bar_width))
    for row in zip(*columns, strict=True):
        table.add_row(*row)
    with console.capture() as capture:  # Rich would answer a closed pipe with an exit of its own.
        console.print(table)
    return [(" " * indent + line).rstrip(" ") for line in capture.get().split("\n")[:-1]]


def heading(group: str) -> str:
    """A group's name, to stand above its table."""
    console = Console(markup=False, emoji=False, highlight=False)
    with console.capture() as capture:
        console.print(
            _text(group, console.encoding), style="bold underline", soft_wrap=True, end=""
        )
    return capture.get()


def _key_columns(items: Sequence[Item], key_flag: str | None, encoding: str) -> list[list[Text]]:
    """Each with its title first: one for each part of `--key src,dst`, if the keys have those."""
    titles = [title.strip() for title in (key_flag or "").split(",")]
    tabs = {str(item.key).count("\t") for item in items if item.key is not None}
    if len(titles) == 1 or tabs != {len(titles) - 1}:
        titles = ["key"]
    rows = [[_text(title, encoding) for title in titles]]
    for item in items:
        if item.key is None:
            rows.append([Text(unnamed_label(item.fingerprint), style="italic dim")])
        else:
            parts = str(item.key).split("\t", len(titles) - 1)
            rows.append([_text(part, encoding) for part in parts])
    return [list(column) for column in zip_longest(*rows, fillvalue=Text())]


def _fitted(widths: list[int], room: int) -> list[int]:
    """The widest columns give way first."""
    room -= _GAP * (len(widths) - 1)
    cap = max(room, _NARROWEST_PART)
    while cap > _NARROWEST_PART and sum(min(width, cap) for width in widths) > room:
        cap -= 1
    return [min(width, cap) for width in widths]


def _text(key: str, encoding: str) -> Text:
    return Text(label(key).encode(encoding, "backslashreplace").decode(encoding))


def _bars(totals: Sequence[float], width: int) -> list[Bar]:
    """Bars from a shared zero on the edge of a cell: leftwards and red if negative."""
    below, above = -min(0, *totals), max(0, *totals)
    zero = min(max(round(width * below / (below + above)), below > 0), width - (above > 0))
    unit = max(below / max(zero, 1), above / max(width - zero, 1))
    ends = [round(8 * (zero + total / unit)) / 8 for total in totals]
    return [Bar(width, *sorted((zero, end)), color="red" if end < zero else "cyan") for end in ends]


def _percent(share: float) -> str:
    return f"{share:.1%}" if share >= 0.001 else "<0.1%"


def _width(figures: dict[str, list[str]]) -> int:
    return sum(_GAP + max(map(len, [title, *cells])) for title, cells in figures.items())
