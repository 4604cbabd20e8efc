"""The common and combined access logs of Apache and nginx. Values stay escaped as they are."""

import re
from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc

from app.readers.arrays import TEXT, groups, matches, sizes, without
from app.readers.errors import ReadError, listing
from app.readers.formats.lines import ByLine
from app.readers.records import Heading, Records
from app.readers.wanted import Request, number
from sketch.arrays import Ints

_QUOTED = r'(?:[^"\\]|\\.)*'
# A user's name may hold spaces. The identity before it has no dot or colon, or a log that opens
# each line with the virtual host would fit, with that host as its client.
_PARTS = {
    "client": r"(?P<client>[^ ]+) ",
    "user": rf'[^ .:]+ (?P<user>""|{_QUOTED}) ',
    "time": r"\[(?P<time>\d\d/\w\w\w/\d{4}:\d\d:\d\d:\d\d [-+]\d{4})\] ",
    "request": rf'"(?P<request>{_QUOTED})" ',
    "status": r"(?P<status>\d\d\d|-) ",
    "bytes": r"(?P<bytes>\d+|-)",
    "referer": rf'(?: "(?P<referer>{_QUOTED})" "(?P<agent>{_QUOTED})"(?: .*)?| [^"].*| )?$',
}
_REQUEST = (
    r"^(?P<method>[A-Za-z][A-Za-z_-]*) +(?P<path>[^? ][^?]*?)(?:\?(?P<query>.*?))?"
    r"(?: +(?P<protocol>HTTP/[\d.]+))?$"
)
_OF_REQUEST = ("method", "path", "query", "protocol")
_HEADING = Heading(
    ("client", "user", "time", *_OF_REQUEST, "status", "bytes", "referer", "agent"),
)
_GROUP = re.compile(r"\(\?P<(\w+)>")
_LINE = _GROUP.sub("(?:", "".join(_PARTS.values()))


def is_access_line(line: str) -> bool:
    return bool(matches(pa.array([line.rstrip("\r\n")]), _LINE)[0])


class AccessLog(ByLine):
    def __init__(self, request: Request) -> None:
        super().__init__(request)
        # Whoever gives a number may be counting as awk does, and the two agree on the first alone.
        if request.options.format is None and any(map(number, request.wanted.asked)):
            raise ReadError(
                f"this is an access log, whose columns are {listing(_HEADING.names)}",
                "choose by name or, to number its words as awk does, set {delimiter} to whitespace",
            )
        self._chosen = {index: _HEADING.names[index] for index in request.wanted.columns(_HEADING)}
        needed = {"request" if name in _OF_REQUEST else name for name in self._chosen.values()}
        # Capturing is far slower than matching, so it ends with the last part that is needed.
        parts = list(_PARTS.values())
        while needed.isdisjoint(_GROUP.findall(parts[-1])):
            parts.pop()
        if parts[-1] == _PARTS["user"]:
            parts += _PARTS["time"], '"'
        self._pattern = "^" + _GROUP.sub(
            lambda g: g[0] if g[1] in needed else "(?:", "".join(parts)
        )

    def records(self, lines: pa.Array, numbers: Ints) -> Iterator[Records]:
        broken = ~matches(lines, _LINE)
        found = groups(without(lines, broken), self._pattern)
        if "request" in found:
            found |= groups(found["request"], _REQUEST)
        columns = {index: _finished(name, found[name]) for index, name in self._chosen.items()}
        records = Records(_HEADING, len(lines), columns, numbers)
        records.flaws.flag(broken, lambda _: _not_a_request())
        yield records


def _finished(name: str, cells: pa.Array) -> pa.Array:
    """What a line does not have is a dash, as in the log itself. A junk request has no parts."""
    if name == "time":
        return pc.strptime(cells.view(TEXT), "%d/%b/%Y:%H:%M:%S %z", "s", error_is_null=True)
    if name == "bytes":
        return pc.replace_substring(cells, "-", "0")
    if name == "query":
        return cells.fill_null(b"")
    return without(cells, sizes(cells) == 0).fill_null(b"-")


def _not_a_request() -> ReadError:
    return ReadError(
        "the line is cut short, or is not in the common or combined log format",
        "pass over such lines with {skip_bad}, or describe the format with {pattern}",
    )
