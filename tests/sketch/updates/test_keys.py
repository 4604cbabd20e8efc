import ipaddress
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sketch.errors import UpdateError
from sketch.settings import Settings
from sketch.updates.batch import Batch
from sketch.updates.keys import decode

INTEGER, TEXT = Settings(), Settings(key_type="text")
IPV4, IPV6, UUID = (Settings(key_type=kind) for kind in ("ipv4", "ipv6", "uuid"))
SOME_UUID = uuid.UUID("f81d4fae-7dec-11d0-a765-00a0c91e6b00")


def read(kind, keys):
    batch = Batch.encode(kind, keys)
    return decode(kind, batch.keys) if batch.names is None else batch.names.to_pylist()


def refusal(kind, keys):
    with pytest.raises(UpdateError) as caught:
        Batch.encode(kind, keys)
    return caught.value


def accepted(kind, texts):
    """Each text's key, or None where it is refused."""
    try:
        return read(kind, texts)
    except UpdateError as error:
        bad = set(error.positions.tolist())
    good = iter(read(kind, [text for at, text in enumerate(texts) if at not in bad]))
    return [None if at in bad else next(good) for at in range(len(texts))]


HOLDERS = {
    "list": list,
    "tuple": tuple,
    "generator": lambda values: (value for value in values),
    "numpy": np.array,
    "objects": lambda values: np.array(values, object),
    "numpy scalars": lambda values: list(np.array(values)),
    "strided": lambda values: np.repeat(values, 2)[::2],
    "big-endian": lambda values: np.array(values).astype(np.array(values).dtype.newbyteorder(">")),
    "masked": np.ma.array,
    "arrow": pa.array,
    "arrow slice": lambda values: pa.array(values * 2)[len(values) :],
    "chunked": lambda values: pa.chunked_array([values[:1], values[1:]]),
    "dictionary": lambda values: pa.array(values).dictionary_encode(),
    "chunked dictionaries": lambda values: pa.chunked_array(
        [pa.array(part).dictionary_encode() for part in (values[:1], values[1:])]
    ),
    "pandas": lambda values: pd.Series(values, index=range(5, 5 + len(values))),
    "pandas index": pd.Index,
    "pandas nullable": pd.array,
    "pandas category": lambda values: pd.Series(values, dtype="category"),
    "pandas categorical": pd.Categorical,
    "polars": pl.Series,
    "polars objects": lambda values: pl.Series(values, dtype=pl.Object),
}


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize(
    ("kind", "keys"),
    [(INTEGER, [3, 0, 2**62, 3]), (TEXT, ["b", "", "a\0é", "b"]), (IPV6, ["::1", "10.0.0.1"])],
)
def test_every_container_gives_the_same_keys(holder, kind, keys):
    assert read(kind, HOLDERS[holder](keys)) == keys


@pytest.mark.parametrize("kind", [INTEGER, TEXT, IPV4, IPV6, UUID])
@pytest.mark.parametrize(
    "nothing", [[], np.array([]), pa.array([], pa.string()), pa.chunked_array([], pa.int8())]
)
def test_no_keys_make_an_empty_batch(kind, nothing):
    batch = Batch.encode(kind, nothing, [], [])
    assert batch.keys.shape == (0, kind.words)
    assert len(Batch.from_bytes(kind, batch.to_bytes())) == 0


@pytest.mark.parametrize("kind", [INTEGER, TEXT])
@pytest.mark.parametrize(
    "keys",
    [
        [1, None, 3, None],
        np.ma.array([1, 2, 3, 4], mask=[0, 1, 0, 1]),
        pa.array([1, None, 3, None]),
        pa.DictionaryArray.from_arrays([0, 1, 0, None], ["1", None]),
        pd.Series([1, None, 3, None], dtype="Int64"),
        pd.Series(["1", None, "3", None]),
        pd.Series([1, pd.NA, 3, np.nan], dtype=object),
        pd.Series([1, None, 3, None], dtype="category"),
        pl.Series(["1", None, "3", None], dtype=pl.Categorical),
    ],
)
def test_nulls_are_refused_with_all_their_positions(kind, keys):
    assert refusal(kind, keys).positions.tolist() == [1, 3]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        (np.ones((2, 2), int), "2 dimensions"),
        (pd.DataFrame(), "no columns"),
        (pa.table({"key": [1], "delta": [5]}), "pass the deltas separately"),
        ([{"key": 1, "delta": 5}], "each key is a dict"),
        ([(1, 5)], "each key is a tuple"),
        ({1: 5}, "mapping"),
        (pa.array([[1]]), "list<item: int64>"),
    ],
)
def test_what_is_not_a_column_is_refused(keys, cause):
    assert cause in str(refusal(INTEGER, keys))


def test_large_integers_never_pass_through_floats():
    keys = [1, 2**63 + 1, 2**64 - 1, 2**53 + 1]
    assert read(INTEGER, keys) == keys
    assert read(INTEGER, [1.0, np.uint64(2**63 + 1), str(2**64 - 1), Decimal(2**53 + 1)]) == keys
    assert read(INTEGER, pl.Series(keys, dtype=pl.Int128)) == keys
    assert read(INTEGER, pa.array(keys, pa.decimal128(22, 2))) == keys


@pytest.mark.parametrize(
    ("key", "cause"),
    [
        (-1, "outside the universe"),
        (2**64, "outside the universe"),
        pytest.param(10**5000, "outside the universe", id="huge"),
        ("1e999999999", "outside the universe"),
        (1.5, "fractional"),
        ("7.01", "fractional"),
        (float(2**53), "too large to be exact"),
        (np.float32(2**24), "too large to be exact"),
        (float("nan"), "not an integer"),
        (True, "not an integer"),
        ("", "not an integer"),
        ("0x10", "not an integer"),
        ("٣", "not an integer"),
        ([1], "not an integer"),
        (np.timedelta64(5, "ns"), "not an integer"),
    ],
)
def test_bad_integer_key_is_refused_alone_and_among_others(key, cause):
    assert cause in str(refusal(INTEGER, [key]))
    error = refusal(INTEGER, [5, key, 6, key])
    assert cause in str(error)
    assert error.positions.tolist() == [1, 3]


@pytest.mark.parametrize("dtype", ["u1", "i1", "u8", "i8", "f2", "f4", "f8", "U3"])
def test_universe_ends_just_before_its_size(dtype):
    small = Settings(universe=100)
    assert read(small, np.array([0, 99]).astype(dtype)) == [0, 99]
    assert refusal(small, np.array([99, 100]).astype(dtype)).position == 1
    assert refusal(small, 100).position == 0


def test_unsigned_array_and_arrow_text_are_not_copied():
    numbers, texts = np.arange(5000, dtype=np.uint64), pa.array(map(str, range(5000)))
    batch = Batch.encode(INTEGER, numbers, -3)
    assert np.shares_memory(batch.keys, numbers)
    assert batch.deltas.strides == (0,)
    assert Batch.encode(TEXT, texts).names.buffers()[2].address == texts.buffers()[2].address


def test_text_is_exact():
    texts = ["", "\0", "a", "a\0", " a", "7", "007", "NA", "null", "é", "e\u0301", "鍵", "🔑"]
    assert read(TEXT, texts) == texts
    assert len(np.unique(Batch.encode(TEXT, texts).keys)) == len(texts)
    assert read(TEXT, "one key") == ["one key"]


@pytest.mark.parametrize("keys", [[7], np.array([7]), [b"7"], np.array([b"7"]), pa.scalar("7")])
def test_integers_and_bytes_are_the_text_that_spells_them(keys):
    assert Batch.encode(TEXT, keys).keys == Batch.encode(TEXT, "7").keys


@pytest.mark.parametrize("key", ["\ud800", b"\xff", 7.0, True, SOME_UUID])
def test_what_is_not_text_is_refused(key):
    assert refusal(TEXT, [key]).position == 0
    assert refusal(TEXT, ["a", key]).positions.tolist() == [1]


def test_packed_uuids_are_not_taken_for_text():
    assert 'key_type="uuid"' in str(refusal(TEXT, pa.array([bytes(16)], pa.uuid())))


@pytest.mark.parametrize("count", [2, 5000])
def test_arrow_text_is_not_trusted_to_be_utf8(count):
    halves = pa.array([b"ok"] * count + [b"\xc3", b"\xa9"]).view(pa.string())
    for keys in halves, pa.chunked_array([halves[:1], halves[1:]]):
        assert refusal(TEXT, keys).positions.tolist() == [count, count + 1]


@pytest.mark.parametrize("count", [4, 5000])
def test_arrow_offsets_are_not_trusted(count):
    offsets = np.arange(count + 1, dtype=np.int32)
    offsets[2] = 2**30
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"1" * count)]
    texts = pa.Array.from_buffers(pa.string(), count, buffers)
    for keys in texts, pa.chunked_array([texts, texts]):
        assert "damaged" in str(refusal(TEXT, keys))


def test_message_quotes_the_key_short_and_harmless():
    message = str(refusal(INTEGER, "\x1b[2J\n\x9b\u202e" + "x" * 10_000))
    assert message.isprintable()
    assert r"\u001b[2J\n" in message
    assert len(message) < 200


@pytest.mark.parametrize(
    ("kind", "canonical", "spellings"),
    [
        (IPV4, "192.0.2.0", [" 192.0.2.0 ", "::FFFF:192.0.2.0", b"\xc0\0\2\0"]),
        (IPV4, "192.0.2.0", [ipaddress.ip_address("192.0.2.0")]),
        (IPV6, "192.0.2.0", ["::ffff:c000:200", b"\xc0\0\2\0", ipaddress.ip_address("192.0.2.0")]),
        (IPV6, "::c000:200", ["::192.0.2.0"]),
        (IPV6, "2001:db8::", ["[2001:DB8::]", "2001:0db8:0:0:0:0:0:0", b" \1\r\xb8" + bytes(12)]),
        (UUID, str(SOME_UUID), [SOME_UUID, SOME_UUID.hex.upper(), SOME_UUID.bytes]),
        (UUID, str(SOME_UUID), [SOME_UUID.urn, SOME_UUID.urn.upper(), f"{{{SOME_UUID}}}"]),
    ],
)
def test_usual_spellings_are_one_key(kind, canonical, spellings):
    for spelling in spellings:
        assert read(kind, spelling) == [canonical]
        assert read(kind, [canonical, spelling]) == [canonical] * 2


def test_a_column_of_integers_holds_ipv4_addresses():
    assert read(IPV4, np.array([0xC0000201, 0], np.uint32)) == ["192.0.2.1", "0.0.0.0"]


@pytest.mark.parametrize("arrow_type", [pa.binary(16), pa.uuid()])
def test_packed_arrow_uuids_are_read_in_network_order(arrow_type):
    keys = pa.array([bytes(16), SOME_UUID.bytes], pa.binary(16)).cast(arrow_type)
    assert read(UUID, keys[1:]) == [str(SOME_UUID)]
    assert read(UUID, pa.chunked_array([keys[1:], keys[1:]])) == [str(SOME_UUID)] * 2


@pytest.mark.parametrize(
    ("kind", "key", "cause"),
    [
        (IPV4, "010.0.0.1", "octal"),
        (IPV6, "::ffff:10.0.0.01", "octal"),
        (IPV4, "::1", "ipv6"),
        (IPV4, "1.2.3", "not an IPv4"),
        (IPV4, 2**32, "outside"),
        (IPV4, ipaddress.ip_network("10.0.0.0/8"), "not an IPv4"),
        (IPV6, "fe80::1%eth0", "zone"),
        (IPV6, "1.2.3.4:80", "port"),
        (IPV6, 1, "not an IP"),
        (IPV6, b"12345", "not an IP"),
        (UUID, SOME_UUID.hex[1:], "not a UUID"),
        (UUID, str(SOME_UUID).replace("-", "_"), "not a UUID"),
        (UUID, f"urn:uuix:{SOME_UUID}", "not a UUID"),
        (UUID, "g" * 32, "not a UUID"),
    ],
)
def test_doubtful_address_is_refused(kind, key, cause):
    assert cause in str(refusal(kind, key))


def test_addresses_are_read_as_the_standard_library_reads_them():
    def expected(text):
        try:
            address = ipaddress.ip_address(text)
        except ValueError:
            return None
        return str(getattr(address, "ipv4_mapped", None) or address)

    rng = np.random.default_rng(0)
    parts = ["", "0", "1", "ffff", "aB3", "00f0", "12345", "g", "1.2.3.4", "255", "256", "01"]
    odds = np.array([4, 6, 6, 4, 4, 2, 0.3, 0.3, 1, 2, 0.5, 0.5])
    texts = [
        (":" if rng.random() < 0.8 else ".").join(
            rng.choice(parts, rng.integers(1, 11), p=odds / odds.sum())
        )
        for _ in range(20_000)
    ]
    wanted = [expected(text) for text in texts]
    assert 1000 < wanted.count(None) < len(texts) - 1000
    assert accepted(IPV6, texts) == wanted


@settings(max_examples=15)
@given(st.lists(st.uuids(), min_size=1), st.lists(st.ip_addresses(v=4), min_size=1))
def test_canonical_spelling_comes_back(uuids, addresses):
    for kind, values in (UUID, uuids), (IPV4, addresses):
        texts = [str(value) for value in values]
        assert read(kind, texts) == texts
