import struct
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sketch.errors import SnapshotError, UpdateError
from sketch.settings import Settings
from sketch.updates.batch import Batch
from sketch.updates.keys import decode

GOLDEN = Path(__file__).parents[2] / "golden"
LARGEST = 2**63 - 1
INTEGER, TEXT, IPV6 = Settings(), Settings(key_type="text"), Settings(key_type="ipv6")
KEYS = {
    INTEGER: st.sampled_from([0, 1, 255, 256, 2**16, 2**32, 2**64 - 1]),
    TEXT: st.sampled_from(["", "a", "a\0", "鍵", "x" * 300]),
    IPV6: st.sampled_from(["::", "::1", "1::1", "10.0.0.1"]),
}
DELTAS = st.sampled_from(
    [0, 1, -1, 127, 128, -128, -129, 2**15, -(2**31), 2**31, LARGEST, -LARGEST]
)


@st.composite
def updates(draw):
    kind = draw(st.sampled_from(list(KEYS)))
    seconds = st.sampled_from([0, -60, 1_700_000_000]) if draw(st.booleans()) else st.none()
    return kind, draw(st.lists(st.tuples(KEYS[kind], DELTAS, seconds), min_size=1))


def batch_of(kind, triples):
    keys, deltas, seconds = zip(*triples, strict=True)
    return Batch.encode(kind, keys, deltas, None if None in seconds else seconds)


def rows(kind, batch):
    keys = decode(kind, batch.keys) if batch.names is None else batch.names.to_pylist()
    assert (Batch.encode(kind, keys).keys == batch.keys).all()
    seconds = [None] * len(batch) if batch.times is None else (batch.times // 1000).tolist()
    return list(zip(keys, batch.deltas.tolist(), seconds, strict=True))


def net(triples):
    totals = Counter()
    for key, delta, second in triples:
        totals[key, second] += delta
    return totals


@given(updates(), st.integers(0, 3))
def test_bytes_give_the_same_updates_back(case, skip):
    kind, triples = case
    data = batch_of(kind, triples).take(slice(skip, None)).to_bytes()
    assert rows(kind, Batch.from_bytes(kind, memoryview(b"." + data)[1:])) == triples[skip:]


@given(updates())
def test_combining_keeps_every_total_and_never_wraps(case):
    kind, triples = case
    combined = rows(kind, batch_of(kind, triples).combined())
    assert net(combined) == net(triples)
    assert {second for *_, second in combined} - {None} == {s for *_, s in triples} - {None}


def test_combining_lists_each_key_once_and_drops_those_that_cancel():
    batch = Batch.encode(TEXT, ["a", "b", "a", "b"], [1, 5, 2, -5])
    assert rows(TEXT, batch.combined()) == [("a", 3, None)]


@given(updates(), st.data())
def test_taking_and_joining_keep_the_columns_aligned(case, data):
    kind, triples = case
    batch = batch_of(kind, triples)
    at = data.draw(st.lists(st.integers(0, len(triples) - 1)))
    parts = [batch.take(at), batch.take(slice(None, None, -1)), batch.take(batch.deltas > 0)]
    wanted = [triples[i] for i in at] + triples[::-1] + [row for row in triples if row[1] > 0]
    assert rows(kind, Batch.concat(parts)) == wanted


@given(st.lists(DELTAS | st.integers(-LARGEST, LARGEST)))
def test_gross_is_never_below_the_true_sum(deltas):
    exact = sum(map(abs, deltas))
    assert exact <= Batch.encode(INTEGER, [0] * len(deltas), deltas).gross <= exact * 1.000001
    assert Batch.encode(INTEGER, [0] * 3, 2**53 + 1).gross >= 3 * (2**53 + 1)


@pytest.mark.parametrize(("keys", "deltas"), [([1, 2], [1]), (1, [1, 2]), ([], [1])])
def test_unequal_columns_are_refused(keys, deltas):
    with pytest.raises(UpdateError, match="differ in length"):
        Batch.encode(INTEGER, keys, deltas)


def test_a_set_cannot_be_paired_with_keys():
    with pytest.raises(UpdateError, match="deltas are a set"):
        Batch.encode(INTEGER, [1, 2, 3], {5, 9, 100})


@pytest.mark.parametrize("delta", [True, None, 0.5, 2**63])
def test_one_bad_delta_for_all_keys_blames_no_position(delta):
    with pytest.raises(UpdateError) as caught:
        Batch.encode(INTEGER, [1, 2], delta)
    assert caught.value.position is None


def test_bytes_are_as_narrow_as_the_values_allow():
    keys = np.arange(1000)
    assert len(Batch.encode(INTEGER, keys, np.ones(1000)).to_bytes()) == 16 + 2000 + 1
    assert len(Batch.encode(INTEGER, keys << 40, keys % 5 - 2).to_bytes()) == 16 + 8000 + 1000


@pytest.mark.parametrize(
    ("kind", "triples"),
    [
        (INTEGER, [(7, 1, None), (2**64 - 1, 1, None)]),
        (TEXT, [("", -300, 1_700_000_000), ("鍵\0", 2, 1_700_000_060)]),
        (IPV6, [("2001:db8::1", LARGEST, 60), ("10.0.0.1", -1, 60)]),
    ],
)
def test_first_format_still_opens(kind, triples):
    data = (GOLDEN / f"batch-v1-{kind.key_type}.bin").read_bytes()
    assert rows(kind, Batch.from_bytes(kind, data)) == triples


def header(key_width, delta_width, length_width, count, version=1):
    return struct.pack("<6B2xQ", version, key_width, delta_width, 0, length_width, 1, count)


@pytest.mark.parametrize(
    ("kind", "data", "cause"),
    [
        (Settings(universe=9), header(1, 1, 0, 1) + b"\x09\x01", "outside the universe"),
        (INTEGER, header(1, 8, 0, 1) + b"\0" + struct.pack("<q", -(2**63)), "out of range"),
        (INTEGER, header(1, 0x81, 0, 2**60) + b"\0\1", "cut short"),
        (INTEGER, header(0x81, 0x81, 0, 2) + b"\0\1", "either keys or names"),
        (INTEGER, header(1, 1, 0, 1) + b"\0\1\0", "follow its end"),
        (INTEGER, header(1, 1, 0, 1, version=3) + b"\0\1", "version 3"),
        (INTEGER, header(0, 1, 1, 1) + b"\1\1a", "not integer keys"),
        (IPV6, header(1, 1, 0, 1) + b"\0\1", "not ipv6 keys"),
        (TEXT, header(1, 1, 1, 1) + b"\0\1\1a", "either keys or names"),
        (TEXT, header(0, 1, 1, 1) + b"\1\1\xff", "not UTF-8"),
        (TEXT, header(0, 0x81, 8, 2) + struct.pack("<bqq", 1, 5, -4) + b"a", "do not fill"),
    ],
)
def test_unsound_bytes_are_refused(kind, data, cause):
    with pytest.raises(SnapshotError, match=cause):
        Batch.from_bytes(kind, data)


@pytest.mark.parametrize("kind", KEYS)
def test_damaged_bytes_are_refused_or_still_a_sound_batch(kind):
    data = (GOLDEN / f"batch-v1-{kind.key_type}.bin").read_bytes()
    for at in range(len(data)):
        with pytest.raises(SnapshotError):
            Batch.from_bytes(kind, data[:at])
        for byte in 0, 1, 2, 8, 0x80, 0x88, 0xFF:
            with suppress(SnapshotError):
                batch = Batch.from_bytes(kind, data[:at] + bytes([byte]) + data[at + 1 :])
                assert len(rows(kind, batch)) == len(batch)


GROUPS = st.sampled_from(["", "a", "a\tb", "a\0", "組", "g" * 300])


def grouped_rows(kind, batch):
    triples = zip(rows(kind, batch), batch.groups.to_pylist(), strict=True)
    return [((group, key), delta, second) for (key, delta, second), group in triples]


@given(updates(), st.data())
def test_groups_stay_with_their_updates(case, data):
    kind, triples = case
    groups = data.draw(st.lists(GROUPS, min_size=len(triples), max_size=len(triples)))
    keys, deltas, seconds = zip(*triples, strict=True)
    kind = replace(kind, grouped=True)
    batch = Batch.encode(kind, keys, deltas, None if None in seconds else seconds, groups=groups)
    wanted = list(zip(zip(groups, keys, strict=True), deltas, seconds, strict=True))
    at = data.draw(st.lists(st.integers(0, len(triples) - 1)))
    joined = Batch.concat([batch.take(at).copy(), batch.take(slice(1, None)), batch.take([0])])
    restored = Batch.from_bytes(kind, joined.to_bytes())
    assert grouped_rows(kind, restored) == [*(wanted[i] for i in at), *wanted[1:], wanted[0]]
    assert net(grouped_rows(kind, batch.combined())) == net(wanted)


@pytest.mark.parametrize(
    ("groups", "cause", "position"),
    [
        (["a", None], "group is missing", 1),
        (["a", 1.5], "is not text", 1),
        ([b"\xff", b"a"], "not UTF-8", 0),
        (["a"], "differ in length", None),
        (1.5, "is not text", None),
    ],
)
def test_bad_groups_are_refused(groups, cause, position):
    with pytest.raises(UpdateError, match=cause) as caught:
        Batch.encode(INTEGER, [1, 2], groups=groups)
    assert caught.value.position == position


def test_the_format_with_groups_still_opens_and_its_damage_is_refused():
    kind, data = replace(TEXT, grouped=True), (GOLDEN / "batch-v2-groups.bin").read_bytes()
    wanted = [(("a\tb", "鍵"), -300, 60), (("", "x"), 2, 60), (("a\tb", "x"), 1, 120)]
    assert grouped_rows(kind, Batch.from_bytes(kind, data)) == wanted
    with pytest.raises(SnapshotError, match="groups"):
        Batch.from_bytes(TEXT, data)
    for at in range(len(data)):
        with pytest.raises(SnapshotError):
            Batch.from_bytes(kind, data[:at])
        for byte in 0, 1, 2, 8, 0x80, 0x88, 0xFF:
            with suppress(SnapshotError):
                batch = Batch.from_bytes(kind, data[:at] + bytes([byte]) + data[at + 1 :])
                assert not batch or len(grouped_rows(kind, batch)) == len(batch)
