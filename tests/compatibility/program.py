"""A program written against version 1 of the client: `python program.py URL`.

It uses every verb, and leaves the two sketches of `values` on the service.
"""

import sys

from values import DELTAS, KEYS, SETTINGS, TIMES, WINDOW, sketches

from sketch.client import Client, ConflictError, NotFoundError, Receipt, RefusedError


def totals(items):
    return [(item.key, item.estimate) for item in items]


def refused(error, call, *args, **kwargs):
    try:
        call(*args, **kwargs)
    except error:
        return True
    return False


def main(client):
    plain, windowed = sketches().values()
    assert client.create("plain", shards=2, **SETTINGS).settings == plain.settings
    assert client.create("windowed", window=WINDOW, **SETTINGS).window == WINDOW
    assert refused(ConflictError, client.create, "plain", k=3)

    for _ in range(2):
        assert client.update("plain", KEYS, DELTAS, idempotency_key="once") == Receipt(4)
    assert client.update("windowed", KEYS, DELTAS, TIMES) == Receipt(4)
    assert refused(RefusedError, client.update, "windowed", KEYS)
    for name, sketch in ("plain", plain), ("windowed", windowed):
        client.merge(name, sketch)
        assert client.subtract(name, sketch).updates == 4
        assert client.snapshot(name) == sketch
        assert client.top(name) == sketch.top()
        assert totals(client.top(name)) == [("tea", 40.25), ("jam", 10), ("café", -7)]
        assert totals(client.estimate(name, ["jam", "rye"])) == [("jam", 10), ("rye", 0)]

    assert client.combined_top(["plain"], ["windowed"]) == []
    assert client.changes("windowed", last="1d") == windowed.changes(last="1d")
    assert client.history("windowed", "jam") == windowed.history("jam")
    assert client.snapshot("windowed", last="1d") == windowed.range(last="1d")

    client.create("passing")
    assert [sketch.name for sketch in client.list()] == ["passing", "plain", "windowed"]
    client.delete("passing")
    assert refused(NotFoundError, client.describe, "passing")


if __name__ == "__main__":
    with Client(sys.argv[1], timeout=120, trust_env=False) as connected:
        main(connected)
