"""Sketches with the same settings form a group, and sketching is a homomorphism into it."""

import pickle
from functools import partial

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sketch import Sketch

KINDS = {
    "devore": ({}, st.integers(0, 2**64 - 1)),
    "budget": ({"memory": "200KiB"}, st.integers(0, 2**64 - 1)),
    "hybrid": ({"scheme": "hybrid"}, st.integers(0, 2**64 - 1)),
    "scan": ({"scheme": "scan", "universe": 500}, st.integers(0, 499)),
    "deterministic": ({"scheme": "deterministic", "universe": 2**20}, st.integers(0, 2**20 - 1)),
    "text": ({"key_type": "text"}, st.text(max_size=12)),
    "spelled": ({"key_type": "text", "spell_bytes": 20}, st.text(max_size=12)),
    "ipv4": ({"key_type": "ipv4"}, st.ip_addresses(v=4).map(str)),
    "ipv6": ({"key_type": "ipv6", "scheme": "hybrid"}, st.uuids().map(lambda u: f"::{u.hex[:4]}")),
    "uuid": ({"key_type": "uuid", "decimals": 2}, st.uuids().map(str)),
}

pytestmark = pytest.mark.parametrize("kind", KINDS)


def streams(kind, **sizes):
    return st.lists(st.tuples(KINDS[kind][1], st.integers(-(2**48), 2**48)), **sizes)


def sketch_of(kind, updates):
    sketch = Sketch(k=2, confidence=0.9999, **KINDS[kind][0])
    sketch.update([key for key, _ in updates], [delta for _, delta in updates])
    return sketch


@settings(max_examples=15)
@given(data=st.data())
def test_group_laws(kind, data):
    a, b, c = (sketch_of(kind, data.draw(streams(kind, max_size=20))) for _ in range(3))
    zero = sketch_of(kind, [])
    assert a + b == b + a
    assert (a + b) + c == a + (b + c)
    assert a + zero == a
    assert a - a == zero
    assert a + b - b == a
    assert (a + b == a) == (b == zero)


@settings(max_examples=15)
@given(data=st.data())
def test_a_stream_splits_anywhere_in_any_order(kind, data):
    of = partial(sketch_of, kind)
    updates = data.draw(streams(kind, max_size=40))
    cut = data.draw(st.integers(0, len(updates)))
    shuffled = data.draw(st.permutations(updates))
    assert of(shuffled[:cut]) + of(shuffled[cut:]) == of(updates)
    assert of(updates + [(key, -delta) for key, delta in updates[:cut]]) == of(updates[cut:])


@settings(max_examples=10)
@given(data=st.data())
def test_a_pickled_sketch_gives_the_same_answers(kind, data):
    sketch = sketch_of(kind, data.draw(streams(kind, max_size=20)))
    copy = pickle.loads(pickle.dumps(sketch))
    assert copy == sketch
    assert copy.top() == sketch.top()
