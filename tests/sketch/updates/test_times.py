from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sketch.errors import UpdateError
from sketch.updates import times

MOMENT = datetime(2024, 2, 29, 9, 30)
MOMENT_MS = 1_709_199_000_000
INDIA = timezone(timedelta(hours=5, minutes=30))


@pytest.mark.parametrize(
    "value",
    [
        "2024-02-29T09:30:00Z",
        "2024-02-29 09:30",
        "2024-02-29t09:30:00.0009999z",
        "2024-02-29 09:30:00,0 UTC",
        "2024-02-29T15:00:00+05:30",
        "2024-02-29 01:30:00 -0800",
        "2024-02-28T23:30-10",
        "20240229T093000Z",
        MOMENT,
        datetime(2024, 2, 29, 15, tzinfo=INDIA),
        pd.Timestamp("2024-02-29T15:00:00.000000999+05:30"),
        np.datetime64("2024-02-29T09:30"),
        MOMENT_MS,
        MOMENT_MS // 1000,
        MOMENT_MS / 1000 + 0.0009,
        str(MOMENT_MS),
        "1.709199e9",
        Decimal("1709199000.0"),
    ],
)
def test_every_spelling_gives_the_same_time(value):
    assert times.encode(value).tolist() == [MOMENT_MS]
    assert times.encode([value, "1970-01-01"]).tolist() == [MOMENT_MS, 0]


@pytest.mark.parametrize(
    "column",
    [
        np.array([MOMENT], ">M8[ns]"),
        pa.array([MOMENT], pa.timestamp("s")),
        pa.array([MOMENT_MS], pa.timestamp("ms", "Asia/Tokyo")),
        pd.Series([MOMENT]),
        pd.DatetimeIndex([MOMENT], tz="UTC").tz_convert(INDIA),
        pl.Series([MOMENT]),
        np.array([MOMENT_MS // 1000], np.int32),
    ],
)
def test_timestamp_columns_are_read_in_utc(column):
    assert times.encode(column).tolist() == [MOMENT_MS]


@pytest.mark.parametrize(
    "day",
    ["1969-12-31", date(1969, 12, 31), np.datetime64("1969-12-31"), pa.array([-1], pa.date32())],
)
def test_a_date_is_its_midnight(day):
    assert times.encode(day).tolist() == [-86_400_000]


@given(st.lists(st.datetimes(datetime(2, 1, 1), datetime(9998, 1, 1))), st.integers(-1439, 1439))
def test_iso_text_agrees_with_datetime(moments, minutes):
    aware = [moment.replace(tzinfo=timezone(timedelta(minutes=minutes))) for moment in moments]
    epoch = datetime(1970, 1, 1, tzinfo=UTC)
    wanted = [(moment - epoch) // timedelta(milliseconds=1) for moment in aware]
    assert times.encode([moment.isoformat() for moment in aware]).tolist() == wanted
    assert times.encode(aware).tolist() == wanted
    assert times.encode([times.iso(ms) for ms in wanted]).tolist() == wanted


@pytest.mark.parametrize("spell", [int, float, str])
def test_seconds_end_and_milliseconds_begin_at_ten_to_the_eleventh(spell):
    found = times.encode([spell(10**11 - 1), spell(10**11), spell(-5)])
    assert found.tolist() == [(10**11 - 1) * 1000, 10**11, -5000]


def test_times_round_down_and_so_never_enter_the_next_pane():
    found = times.encode([59.9999, -0.0001, "1970-01-01T00:00:60Z", np.datetime64(-1, "ns")])
    assert found.tolist() == [59_999, -1, 59_999, -1]


@pytest.mark.parametrize(
    "value",
    [
        *["", "now", "2023-02-29", "1900-02-29", "2024-13-01", "2024-00-10", "0000-01-01"],
        *["01/02/2024", "2024-02-29T", "2024-02-29T25:00", "2024-02-29T09:60", "2024-02-29T9:30"],
        *["2024-02-29T09:30:00.", "2024-02-29T09:30 01:00", "2024-02-29T09:30 EST", "2024-02"],
        *[MOMENT_MS * 1000, 2**64 - 1, -(2**63), 1e300, np.nan, True, pd.NaT, timedelta(1)],
        *[np.datetime64("NaT", "s"), np.datetime64(2**61, "s"), np.datetime64(2**62, "D")],
    ],
)
def test_what_is_not_a_time_is_refused(value):
    for values, position in (np.array([value]), 0), ([0, value], 1):
        with pytest.raises(UpdateError, match="not a time") as caught:
            times.encode(values)
        assert caught.value.positions.tolist() == [position]


def test_digits_that_could_be_a_date_or_seconds_are_refused():
    with pytest.raises(UpdateError, match="could be a date or Unix seconds"):
        times.encode("20240229")


def test_durations():
    assert times.parse_duration("1h30m") == times.parse_duration("1.5h") == 5_400_000
    assert times.parse_duration(timedelta(weeks=1)) == times.parse_duration("1w") == 604_800_000
    assert times.parse_duration("250ms") == 250
    for bad in "", "15", 15, "0s", "-1m", "1M", "1month", "0.5ms", "m", None, timedelta(0):
        assert times.parse_duration(bad) is None
