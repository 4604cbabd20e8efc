"""Fingerprints against CPython's own SipHash-1-3, and against values that must never change."""

import _imp
import subprocess
import sys

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sketch.kernels.fingerprint import fingerprints

STRING_TYPES = [pa.string(), pa.large_string()]


def cpython_siphash(text: str, seed: int) -> int:
    """The hash that stamps .pyc files: SipHash-1-3 with the key (seed, 0), seed as a C long."""
    return int.from_bytes(_imp.source_hash(seed - (seed >> 63 << 64), text.encode()), "little")


def hashed(texts: pa.Array, seed: int = 0) -> list[int]:
    return fingerprints(texts, seed)[:, 0].tolist()


@given(st.lists(st.text()), st.integers(0, 2**64 - 1), st.sampled_from(STRING_TYPES))
def test_fingerprint_is_siphash_1_3_keyed_by_the_seed(texts, seed, kind):
    assert hashed(pa.array(texts, kind), seed) == [cpython_siphash(text, seed) for text in texts]


@pytest.mark.parametrize("kind", STRING_TYPES)
def test_every_length_hashes_alike_alone_and_in_a_slice(kind):
    texts = ["".join(chr(i % 128) for i in range(length)) for length in range(300)]
    expected = [cpython_siphash(text, 9) for text in texts]
    assert hashed(pa.array(texts, kind)[37:201], 9) == expected[37:201]
    assert [hashed(pa.array([text], kind), 9)[0] for text in texts] == expected


def test_long_array_is_hashed_throughout():
    texts = [str(number) for number in range(140_000)]
    assert hashed(pa.array(texts)[3:]) == [cpython_siphash(text, 0) for text in texts[3:]]


def test_values_are_frozen():
    assert hashed(pa.array(["", "\0", "topsketch", "naïve ✓"]), 1) == [
        0xC44A0EBF4E962581,
        0xC7F8837CDC05230B,
        0xDDCCBD473905E25D,
        0x72FB7CBCC302EC3E,
    ]


def test_nothing_is_read_past_the_buffer():
    # The text ends where an unreadable page begins, so one byte too many kills the process.
    script = """
import ctypes, mmap, numpy as np, pyarrow as pa
from sketch.kernels.fingerprint import fingerprints
page = mmap.PAGESIZE
memory = mmap.mmap(-1, 2 * page)
guard = ctypes.c_void_p(ctypes.addressof(ctypes.c_char.from_buffer(memory, page)))
assert ctypes.CDLL(None).mprotect(guard, ctypes.c_size_t(page), 0) == 0
for length in range(20):
    offsets = pa.py_buffer(np.array([page - length, page, page], np.int32))
    texts = pa.StringArray.from_buffers(2, offsets, pa.py_buffer(memory)[:page])
    assert (fingerprints(texts, 0) == fingerprints(pa.array(["\\0" * length, ""]), 0)).all()
"""
    subprocess.run([sys.executable, "-c", script], check=True)
