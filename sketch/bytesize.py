"""Sizes in bytes, as people write them."""

import re
from fractions import Fraction

from sketch.errors import SettingsError

_PREFIXES = "KMGTPE"
_SIZE = re.compile(rf"(\d{{1,30}}(?:\.\d{{1,30}})?) ?(?:([{_PREFIXES}])(IB|B|I)?|B)?", re.ASCII)


def parse_size(size: object, what: str) -> int:
    """Bytes in `4096`, `"4MiB"` or `"4 MB"`. `MB` is 10^6; `MiB` and a bare `M` are 2^20."""
    match = _SIZE.fullmatch(str(size).strip().upper())
    if match is None:
        raise SettingsError(f'{what} {size!r:.40} is not a size; give bytes or, say, "4MiB".')
    number, prefix, unit = match.groups()
    power = _PREFIXES.index(prefix) + 1 if prefix else 0
    return int(Fraction(number) * (1000 if unit == "B" else 1024) ** power)


def format_size(size: int) -> str:
    """`size` in binary units, rounded up so that it can be given back as a budget."""
    power = min(max(size.bit_length() - 1, 0) // 10, len(_PREFIXES))
    if power == 0:
        return f"{size} B"
    whole, tenths = divmod(-(-size * 10 // 1024**power), 10)
    return f"{whole}{f'.{tenths}' if tenths else ''} {_PREFIXES[power - 1]}iB"
