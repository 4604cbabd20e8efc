"""The common and combined access logs of Apache and nginx. Values stay escaped as they are."""

from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc

from app.readers.arrays import TEXT, groups, matches, sizes, without
from app.readers.errors import ReadError, listing
from app.readers.formats.lines import ByLine
from app.readers.records import Heading, Records
from app.readers.wanted import Request, number
from sketch.arrays import Ints

_TEXT = r'(?:[^"\\]|\\.)'
# A user's name may hold spaces. The identity before it has no dot or colon, or a log that opens
# each line with the virtual host would fit, with that host as its client.
_LINE = (
    rf'[^ ]+ [^ .:]+ (?:""|{_TEXT}*) \[\d\d/\w\w\w/\d{{4}}:\d\d:\d\d:\d\d [-+]\d{{4}}\] '
    rf'"{_TEXT}*" (?:\d\d\d|-) (?:\d+|-)(?: "{_TEXT}*" "{_TEXT}*"(?: .*)?| [^"].*| )?'
)
# Where a part is in a line that is known to be sound. Each next byte allows only one way on in
# these patterns, which lets RE2 capture several times faster.
_OPENING = rf'^[^ ]+ [^ ]+ (?:"")?{_TEXT}+"'
_PLACES = {
    "client": "^(?P<part>[^ ]+)",
    "user and time": rf'^[^ ]+ [^ ]+ (?P<part>(?:"")?{_TEXT}+)"',
    "request": rf'{_OPENING}(?P<part>{_TEXT}*)"',
    "status": rf'{_OPENING}{_TEXT}*" (?P<part>[^ ]+)',
    "bytes": rf'{_OPENING}{_TEXT}*" [^ ]+ (?P<part>[^ ]+)',
    "referer": rf'{_OPENING}{_TEXT}*" [^ ]+ [^ ]+ "(?P<part>{_TEXT}*)"',
    "agent": rf'{_OPENING}{_TEXT}*" [^ ]+ [^ ]+ "{_TEXT}*" "(?P<part>{_TEXT}*)"',
}
_TIME_BYTES = len(" [02/Jan/2024:03:04:05 +0000] ")
_PROTOCOL = r" +(?P<part>HTTP/[\d.]+)$"
_TARGET = r"^(?P<method>[A-Za-z][A-Za-z_-]*) +(?P<path>[^? ][^?]*)(?:\?(?P<query>.*))?$"
_OF_REQUEST = ("method", "path", "query", "protocol")
_HEADING = Heading(("client", "user", "time", *_OF_REQUEST, "status", "bytes", "referer", "agent"))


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

    def records(self, lines: pa.Array, numbers: Ints) -> Iterator[Records]:
        broken = ~matches(lines, _LINE)
        lines = without(lines, broken)
        columns = {index: _column(name, lines) for index, name in self._chosen.items()}
        records = Records(_HEADING, len(lines), columns, numbers)
        records.flaws.flag(broken, lambda _: _not_a_request())
        yield records


def _column(name: str, lines: pa.Array) -> pa.Array:
    """What a line does not have is a dash, as in the log itself. A junk request has no parts."""
    if name == "time":
        time = pc.binary_slice(_part(lines, "user and time"), 2 - _TIME_BYTES, -2)
        return pc.strptime(time.view(TEXT), "%d/%b/%Y:%H:%M:%S %z", "s", error_is_null=True)
    if name == "bytes":
        return pc.replace_substring(_part(lines, name), "-", "0")
    if name == "user":
        cells = pc.binary_slice(_part(lines, "user and time"), 0, -_TIME_BYTES)
    elif name == "protocol":
        cells = groups(_part(lines, "request"), _PROTOCOL)["part"]
    elif name in _OF_REQUEST:
        request = pc.replace_substring_regex(_part(lines, "request"), _PROTOCOL, "")
        cells = groups(request, _TARGET)[name]
    else:
        cells = _part(lines, name)
    if name == "query":
        return cells.fill_null(b"")
    return without(cells, sizes(cells) == 0).fill_null(b"-")


def _part(lines: pa.Array, place: str) -> pa.Array:
    return groups(lines, _PLACES[place])["part"]


def _not_a_request() -> ReadError:
    return ReadError(
        "the line is cut short, or is not in the common or combined log format",
        "pass over such lines with {skip_bad}, or describe the format with {pattern}",
    )
