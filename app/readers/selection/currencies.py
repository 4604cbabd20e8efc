"""Amounts with a currency beside them: $2.50, -€3, 4,50 EUR."""

import pyarrow.compute as pc

from app.readers.arrays import content, first, groups, is_text, mask, matches, non_null, without
from app.readers.errors import ReadError, quote
from app.readers.records import Flaws
from app.readers.selection.cells import Cells
from sketch.arrays import Mask

_CODES = "USD|EUR|GBP|JPY|CNY|INR|CHF|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|HUF|BRL|MXN|ZAR|KRW|SGD|HKD"
_CURRENCY = rf"[A-Z]{{0,2}}\$|[€£¥￥₹₩₽₺₪₫₴₦฿]|{_CODES}|kr\.?|zł|Kč"
_GAP = "[ \u00a0\u202f]*"
_DIGITS = "[-+−( ]*[\\d.,][\\d.,'’ \u00a0\u2009\u202f]*[) ]*"
_AMOUNT = f"[-+−( ]*(?:{_CURRENCY}){_GAP}{_DIGITS}|{_DIGITS}(?:{_CURRENCY})[) ]*"


def take_off_currencies(cells: Cells) -> None:
    values = cells.values
    if not is_text(values) or (
        content(values).max(initial=0) <= ord("9") and ord("$") not in content(values)
    ):
        return
    if (priced := matches(values, _AMOUNT)).any():
        cells.currencies = without(groups(values, f"(?P<sign>{_CURRENCY})")["sign"], ~priced)
        bare = pc.replace_substring_regex(values, f"{_GAP}(?:{_CURRENCY}){_GAP}", "")
        cells.values = pc.if_else(priced, bare, values)


class OneCurrency:
    """Requires all the deltas of an input to be in the first currency that it has."""

    def __init__(self) -> None:
        self._sign: str | None = None

    def flag_others(self, cells: Cells, counted: Mask | None, flaws: Flaws) -> None:
        """Rows that are not `counted`, or that have `flaws`, have no say."""
        if cells.currencies is None:
            return
        signs = without(cells.currencies, flaws.rows(len(cells.values)))
        signs = signs if counted is None else without(signs, ~counted)
        if self._sign is None and (row := first(non_null(signs))) is not None:
            self._sign = signs[row].as_py()
        if (usual := self._sign) is not None:
            cells.flaws.flag(
                mask(pc.not_equal(signs, usual)),
                lambda row: ReadError(
                    f"the delta is in {quote(signs[row].as_py())}, after others in {quote(usual)}",
                    "convert them, or count one currency at a time with {where}",
                ),
                fatal=True,
            )
