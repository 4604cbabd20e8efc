"""The common and combined access logs of Apache and nginx. Values stay escaped as they are."""

from collections.abc import Iterator
from string import ascii_letters, digits

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.readers.arrays import TEXT, groups, spans, without
from app.readers.errors import ReadError, listing
from app.readers.formats.lines import ByLine, Lines
from app.readers.records import Heading, Records
from app.readers.wanted import Request, number
from sketch.arrays import Bytes, Ints
from sketch.kernels.compiler import kernel, scanner
from sketch.kernels.numerals import digits_end
from sketch.kernels.spans import byte_at, find

SPACE, QUOTE, BACKSLASH, DASH, POINT, COLON = b' "\\-.:'
_PARTS = ("client", "user", "time", "request", "status", "bytes", "referer", "agent")
# For each place between the user and the request, which bytes may stand there.
_CLASSES = {"9": digits, "w": f"{ascii_letters}{digits}_", "+": "+-"}
_STAMP = np.array(
    [
        np.isin(np.arange(256), list(_CLASSES.get(mark, mark).encode()))
        for mark in " [99/www/9999:99:99:99 +9999] "
    ]
)
_PROTOCOL = r" +(?P<part>HTTP/[\d.]+)$"
_TARGET = r"^(?P<method>[A-Za-z][A-Za-z_-]*) +(?P<path>[^? ][^?]*)(?:\?(?P<query>.*))?$"
_OF_REQUEST = ("method", "path", "query", "protocol")
_HEADING = Heading(("client", "user", "time", *_OF_REQUEST, "status", "bytes", "referer", "agent"))


def is_access_line(line: str) -> bool:
    if '] "' not in line:  # Spares other formats the loading of the kernel.
        return False
    data = np.frombuffer(line.rstrip("\r\n").encode(), np.uint8)
    return bool(_find_parts(data, np.array([0]), np.array([len(data)]))[0, 0, 1])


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

    def records(self, found: Lines) -> Iterator[Records]:
        places = _find_parts(found.data, found.starts, found.ends)
        columns = {index: _column(name, found.data, places) for index, name in self._chosen.items()}
        records = Records(_HEADING, len(found.numbers), columns, found.numbers)
        records.flaws.flag(places[:, 0, 1] == 0, lambda _: _not_a_request())
        yield records


def _column(name: str, data: Bytes, places: Ints) -> pa.Array:
    """What a line does not have is a dash, as in the log itself. A junk request has no parts."""
    starts, ends = places[:, _PARTS.index("request" if name in _OF_REQUEST else name)].T.copy()
    cells = without(spans(data, starts, ends), starts == ends)
    if name == "time":
        return pc.strptime(cells.view(TEXT), "%d/%b/%Y:%H:%M:%S %z", "s", error_is_null=True)
    if name == "bytes":
        return pc.replace_substring(cells, "-", "0")
    if name == "protocol":
        cells = groups(cells, _PROTOCOL)["part"]
    elif name in _OF_REQUEST:
        cells = groups(pc.replace_substring_regex(cells, _PROTOCOL, ""), _TARGET)[name]
    return cells.fill_null(b"" if name == "query" else b"-") if cells.null_count else cells


@kernel
def _find_parts(data: Bytes, starts: Ints, ends: Ints) -> Ints:
    """The start and end of each part of each line. All are 0 for a line that does not fit.

    client identity user [time] "request" status bytes "referer" "agent" and anything more
    """
    places = np.zeros((len(starts), len(_PARTS), 2), np.int64)
    for row in range(len(starts)):
        start, end = starts[row], ends[row]
        client_end = find(data, start, end, SPACE, SPACE)
        # A user's name may hold spaces. The identity before it has no dot or colon, or a log that
        # opens each line with the virtual host would fit, with that host as its client.
        user = find(data, client_end + 1, end, SPACE, SPACE) + 1
        sound = start < client_end < user - 2
        sound &= find(data, client_end + 1, user - 1, POINT, COLON) == user - 1
        nameless = _is(data, user, end, QUOTE) and _is(data, user + 1, end, QUOTE)
        request = _next_quote(data, user + 2 * nameless, end) + 1
        stamp = request - 1 - len(_STAMP)
        if not sound or stamp < user or request > end:
            continue
        sound = stamp == (user + 2 if nameless else _next_quote(data, user, stamp))
        for i in range(len(_STAMP)):
            sound &= _STAMP[i, np.uint64(byte_at(data, stamp + i))]
        status = _next_quote(data, request, end) + 2
        size = _number_end(data, status, end) + 1
        size_end = last = _number_end(data, size, end)
        sound &= _is(data, status - 1, end, SPACE) and _is(data, size - 1, end, SPACE)
        sound &= (size == status + 4 or _is(data, status, end, DASH)) and last > size
        referer = referer_end = agent = agent_end = 0
        if _is(data, last, end, SPACE) and _is(data, last + 1, end, QUOTE):
            referer, referer_end = last + 2, _next_quote(data, last + 2, end)
            agent, agent_end = referer_end + 3, _next_quote(data, referer_end + 3, end)
            sound &= _is(data, agent - 2, end, SPACE) and _is(data, agent - 1, end, QUOTE)
            last = agent_end + 1
        if sound and (last == end or _is(data, last, end, SPACE)):
            firsts = start, user, stamp + 2, request, status, size, referer, agent
            lasts = client_end, stamp, request - 3, status - 2, size - 1, size_end
            for part, stop in enumerate((*lasts, referer_end, agent_end)):
                places[row, part, 0], places[row, part, 1] = firsts[part], stop
    return places


@scanner
def _is(data: Bytes, at: int, end: int, byte: int) -> bool:
    return at < end and byte_at(data, at) == byte


@scanner
def _next_quote(data: Bytes, at: int, end: int) -> int:
    """The next that is not escaped, or else `end`, or more if the last byte opens an escape."""
    while at < end:
        at = find(data, at, end, QUOTE, BACKSLASH)
        if not _is(data, at, end, BACKSLASH):
            break
        at += 2
    return at


@scanner
def _number_end(data: Bytes, at: int, end: int) -> int:
    """Past a dash, or any digits."""
    return at + 1 if _is(data, at, end, DASH) else digits_end(data, at, end)


def _not_a_request() -> ReadError:
    return ReadError(
        "the line is cut short, or is not in the common or combined log format",
        "pass over such lines with {skip_bad}, or describe the format with {pattern}",
    )
