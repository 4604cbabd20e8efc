"""The access logs of Apache and nginx. Values stay escaped as the server wrote them."""

import re
from collections.abc import Iterator, Sequence
from itertools import islice, pairwise

import pyarrow as pa
import pyarrow.compute as pc

from app.readers.addresses import parse_addresses
from app.readers.arrays import TEXT, first, groups, mask, matches, spans, without
from app.readers.errors import ReadError, ReadWarning, listing
from app.readers.formats.lines import ByLine, Lines, note_dashes
from app.readers.formats.log_format import template_of
from app.readers.records import Heading, Records
from app.readers.transport.text import Head
from app.readers.wanted import Request, number
from sketch.arrays import Ints, Mask

_COMBINED = template_of('%h %l %u %t "%r" %>s %b "%{Referer}i" "%{User-Agent}i"')
_COMMON_FIELDS = _COMBINED.names.index("referer")
# The fields that are taken apart, and the columns that each gives.
_PARTS = {"request": ("method", "path", "query", "protocol"), "request_uri": ("path", "query")}
_USUAL_COLUMNS = tuple(
    part for name in _COMBINED.names if name != "l" for part in _PARTS.get(name, [name])
)
_PROTOCOL = r" +(?P<part>HTTP/[\d.]+)$"
_TARGET = r"(?P<path>[^? ][^?]*)(?:\?(?P<query>.*))?$"
_METHOD = r"(?P<method>[A-Za-z][A-Za-z_-]*) +"
_HOST = r"(?:[\w-]+\.)*[\w-]*[A-Za-z_-][\w-]*\.?(?::\d+)?|unix:|[\dA-Fa-f:]+%\w+"
# Logs are anonymised by numbering the clients, or by padding or masking their addresses.
_ANONYMOUS = r"\d+|\d{1,3}(?:\.(?:\d{1,3}|\*+)){3}"
# The identity and the user, whose name may hold spaces. If there is a dot or a colon as well, and
# it is not all in the user's name, the line begins with other fields, such as a syslog prefix.
_IDENTITY = r"[^ .:]+ (?:[^ ]*|[^.:]*[^-.:])|- (?:[^.:]*|.*[^-])"
_TIME = r"\[\d\d/\w{3}/\d{4}(?::\d\d){3} [-+]\d{4}\]"
_COMMON = rf'\S+ (?:{_IDENTITY}) {_TIME} "(?:[^"\\]|\\.)*" (?:\d{{3}}|-) (?:\d+|-)(?: .*)?\s*'
_FIX = "describe the format with {log_format} or {pattern}, or pass over such lines with {skip_bad}"


def access_columns(head: Head, look_ahead: int) -> Sequence[str]:
    """The columns, if one of the first lines is in the common or the combined format."""
    lines = [line for line in islice(filter(str.strip, head.lines()), look_ahead) if '] "' in line]
    return _USUAL_COLUMNS if lines and matches(pa.array(lines), _COMMON).any() else ()


def resembles_access_log(head: Head) -> bool:
    """Whether the first line has a web server's timestamp, and so is no table's header."""
    return bool(re.search(_TIME, next(filter(str.strip, head.lines()), "")))


class AccessLog(ByLine):
    """The format of the option `log_format`, or else the common or the combined one."""

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        options = request.options
        self._is_usual = options.log_format is None
        self._template = _COMBINED if self._is_usual else template_of(str(options.log_format))
        # For each column, the field that it comes from. One that is logged by itself wins.
        names = self._template.names
        sources = {part: name for name in names for part in _PARTS.get(name, ())}
        sources |= {name: name for name in names}
        ordered = dict.fromkeys(part for name in names for part in (*_PARTS.get(name, ()), name))
        self._heading = Heading(_USUAL_COLUMNS if self._is_usual else tuple(ordered))
        # Whoever gives a number may be counting as awk does, and the two agree on the first alone.
        if options.declared_format is None and any(map(number, request.wanted.asked)):
            raise ReadError(
                f"this is an access log, whose columns are {listing(self._heading.names)}",
                "choose by name or, to number its words as awk does, set {delimiter} to whitespace",
            )
        chosen = request.wanted.columns(self._heading)
        self._fields = {index: sources[self._heading.names[index]] for index in chosen}
        # A user's name takes up any words too many, and the fields up to it are then out of place.
        leading = names[: names.index("user") + 1] if ("l", "user") in pairwise(names) else ()
        self._checks_identity = not set(leading).isdisjoint(self._fields.values())
        self._warnings: list[ReadWarning] = []

    def records(self, found: Lines) -> Iterator[Records]:
        fields = {*self._fields.values(), *("l", "user") * self._checks_identity}
        places, count, stop = self._template.match(found, list(fields))
        records = Records(self._heading, len(found.numbers), {}, found.numbers)
        if self._is_usual:
            fits = _check_usual_format(records, found, fields, count, stop)
        else:
            fits = (count > len(self._template.names)) & (stop == found.ends)
            records.flaws.flag(~fits, lambda row: self._misfit(count[row]))
        if self._checks_identity:
            _check_identity(records, found, places["l"][0] * fits, places["user"][1] * fits)
        for index, field in self._fields.items():
            cells = without(spans(found.data, *places[field]), places[field][0] == places[field][1])
            if field in self._template.timestamps:
                records.columns[index] = _times(cells, records)
            else:
                records.columns[index] = _column(self._heading.names[index], field, cells)
            if field == "client":
                self._check_clients(records, records.columns[index])
        records.warnings = tuple(self._warnings)
        yield records if self._is_usual else note_dashes(records)

    def _check_clients(self, records: Records, cells: pa.Array) -> None:
        """In a log that the user has described, a client may be anything, such as a hash."""
        if (rows := ~parse_addresses(cells.view(TEXT))[1]).any():
            rows &= ~matches(cells, f"{_HOST}|{_ANONYMOUS}") & ~records.flaws.rows(records.count)
        cause = "the client is no address or host name"
        if self._is_usual:
            _flag(records, rows, cause)
        elif not self._warnings and (row := first(rows)) is not None:
            fix = "if other text comes before it, add that to {log_format}"
            self._warnings.append(records.locate(ReadWarning(cause, fix), row))

    def _misfit(self, count: int) -> ReadError:
        field = self._template.names[count : count + 1]
        place = f"its field {listing(field)}" if field else "its end"
        fix = "correct {log_format}, or pass over such lines with {skip_bad}"
        return ReadError(f"the line does not fit the log format at {place}", fix)


def _check_usual_format(
    records: Records, lines: Lines, fields: set[str], count: Ints, stop: Ints
) -> Mask:
    """The lines that fit. Flags the others, and those with a field that would pass for one read."""
    is_common, has_more = count == _COMMON_FIELDS, stop != lines.ends
    # Further fields may follow a space. The match stops before that space or, if whole, after it.
    is_parted = ~has_more
    is_parted[has_more] = lines.data[(stop - ~is_common)[has_more]] == ord(" ")
    fits: Mask = (is_common | (count > len(_COMBINED.names))) & is_parted & (stop >= 0)
    _flag(records, ~fits, "the line is cut short, or is not in the common or combined log format")
    if (rows := fits & is_common & has_more).any() and fields & {"referer", "agent"}:
        shifted = matches(spans(lines.data, stop * rows, lines.ends * rows), '.*".*')
        _flag(records, shifted, "the line has another field where its referer should be")
    return fits


def _check_identity(records: Records, lines: Lines, starts: Ints, ends: Ints) -> None:
    if (rows := ends - starts > len("- -")).any():
        rows &= ~matches(spans(lines.data, starts, ends), _IDENTITY)
        _flag(records, rows, "the line has other fields before its client, such as a syslog prefix")


def _column(name: str, field: str, cells: pa.Array) -> pa.Array:
    """What a line does not have is a dash, as in the log itself. A junk request has no parts."""
    if name == "bytes":
        return pc.replace_substring(cells, "-", "0")
    if field == "query":
        cells = pc.replace_substring_regex(cells, r"^\?|^-$", "")
    elif name == "protocol" and field == "request":
        cells = groups(cells, _PROTOCOL)["part"]
    elif name != field and field == "request":
        cells = pc.replace_substring_regex(cells, _PROTOCOL, "")
        cells = groups(cells, f"^{_METHOD}{_TARGET}")[name]
    elif name != field:
        cells = groups(cells, f"^{_TARGET}")[name]
    return cells.fill_null(b"" if name == "query" else b"-") if cells.null_count else cells


def _times(cells: pa.Array, records: Records) -> pa.Array:
    """The instants, in the zone of the first. Many lines share one, so each is parsed once."""
    coded = cells.dictionary_encode()
    texts = coded.dictionary.view(TEXT)
    times = pc.strptime(texts, "%d/%b/%Y:%H:%M:%S %z", "s", error_is_null=True)
    # Arrow takes 31 February for 2 March.
    days = pc.strptime(pc.utf8_slice_codeunits(texts, 0, 11), "%d/%b/%Y", "s", error_is_null=True)
    exists = mask(pc.equal(pc.day(days), pc.utf8_slice_codeunits(texts, 0, 2).cast(pa.int64())))
    exists &= matches(texts, r".*[-+](?:[01]\d|2[0-3])[0-5]\d")
    offset = texts[exists.argmax()].as_py()[-5:] if exists.any() else "+0000"
    times = without(times, ~exists).cast(pa.timestamp("s", f"{offset[:3]}:{offset[3:]}"))
    times = times.take(coded.indices)
    error = ReadError("the line's date or time does not exist", "pass over it with {skip_bad}")
    records.flaws.flag(mask(times.is_null()), error)
    return times


def _flag(records: Records, rows: Mask, cause: str) -> None:
    records.flaws.flag(rows, ReadError(cause, _FIX))
