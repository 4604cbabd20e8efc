"""The client against a real service, with a local sketch as the reference."""

import asyncio
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from ipaddress import ip_address
from uuid import UUID

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import sketch.client
from sketch import Item, Sketch, SketchError, WindowedSketch
from sketch.client import (
    AccessError,
    AsyncClient,
    Client,
    ConflictError,
    NotFoundError,
    Receipt,
    RefusedError,
)
from tests.sketch.client.fixtures import READ_TOKEN, WRITE_TOKEN

NOON = datetime(2024, 5, 17, 12, tzinfo=UTC)
HOURLY = {"pane": "1h", "keep": 6, "clock": "event"}


@pytest.mark.parametrize(
    ("settings", "keys", "deltas"),
    [
        ({}, 7, -3),
        ({}, [2**64 - 1, 2**63, 0], [2**53 + 1, -(2**60) - 1, 1]),
        ({}, [2**64 - 1, "8", 9.0, np.uint8(3), Decimal(4)], 2),
        ({}, np.arange(12, dtype=">i2")[::3], np.array([1.0, 2.0, -3.0, 4.0])),
        ({}, range(4), (5, 6, 7, 8)),
        ({}, pa.chunked_array([[1, 2], [3]]), pl.Series([4, 5, 6])),
        ({}, [], 1),
        ({"decimals": 2}, [1, 2, 3, 4], [2**54 + 1, 0.125, Decimal("2.675"), "-1e-2"]),
        ({"decimals": 9}, [1, 2], np.array([0.1, 2.675], np.float32)),
        ({"decimals": 3}, [1], pa.array([Decimal("123456789012345.678")])),
        ({"key_type": "text"}, ["", " ", "\0", "007", "7", "NA", "null", "é\n"], range(1, 9)),
        ({"key_type": "text"}, ["7", "8"], [2, 1]),
        ({"key_type": "text"}, [7, "7.0", b"caf\xc3\xa9", 2**70], [1, 2, 3, 4]),
        ({"key_type": "text"}, pd.Series(["a", "b", "a"], dtype="category"), pd.Series([1, 5, 2])),
        ({"key_type": "text"}, pl.Series(["a long enough string", "b"]), "3"),
        ({"key_type": "text"}, np.array([5, 6]), 1),
        ({"key_type": "ipv4"}, [ip_address("10.0.0.1"), "10.0.0.2"], [1, 2]),
        ({"key_type": "ipv4"}, np.array([167772161], np.uint32), 1),
        ({"key_type": "ipv6"}, [ip_address("2001:db8::1"), "10.0.0.2"], [1, 2]),
        ({"key_type": "uuid"}, [UUID(int=2**127 + 5), UUID(int=1)], [3, -4]),
    ],
)
def test_service_counts_and_answers_as_the_library_does(client, name, settings, keys, deltas):
    local = Sketch(**settings)
    local.update(keys, deltas)
    client.create(name, **settings)

    client.update(name, keys, deltas)

    assert client.snapshot(name) == local
    assert client.top(name) == local.top()
    assert client.estimate(name, keys) == local.estimate(keys)


@pytest.mark.parametrize(
    ("keys", "deltas"),
    [
        ([1, -2], 1),
        ([1, None], 1),
        ([1, True], 1),
        ([1, 2.0**60], 1),
        (["1", "1,000"], 1),
        ([1, 2], [1, 0.5]),
        ([1, 2], ["1", "1,000"]),
        ([1, 2], [1, True]),
        ([1, 2], np.array([1, np.nan])),
        ([1, 2], [1, 2**63]),
        ([1, 2], [1]),
        ([1, 2], {5, 3}),
    ],
)
def test_what_the_library_refuses_changes_nothing(client, name, keys, deltas):
    client.create(name)
    with pytest.raises(SketchError):
        Sketch().update(keys, deltas)

    with pytest.raises((SketchError, RefusedError)):
        client.update(name, keys, deltas)

    assert client.snapshot(name) == Sketch()


def test_sketch_is_created_described_listed_and_deleted(client, name):
    created = client.create(name, k=3, key_type="text", shards=2, window={"pane": timedelta(1)})

    assert created.settings == Sketch(k=3, key_type="text").settings
    assert (created.shards, created.window["pane"], created.updates) == (2, "1d", 0)
    assert client.describe(name) == created
    assert created in client.list()
    with pytest.raises(ConflictError):
        client.create(name, k=4)
    client.delete(name)
    with pytest.raises(NotFoundError) as missing:
        client.delete(name)
    assert missing.value.problem["status"] == missing.value.status == 404
    assert name in str(missing.value)


def test_merging_subtracting_and_combining_are_exact(client, name):
    local = Sketch()
    local.update([1, 2], [10, 4])
    client.create(name)
    client.create(f"{name}-b")
    client.update(f"{name}-b", 2, 9)

    client.merge(name, local)
    client.merge(name, local.to_bytes())
    client.subtract(name, local)

    assert client.snapshot(name) == local
    assert client.combined_top([name], [f"{name}-b"]) == [Item(1, 10, 10, 10), Item(2, -5, -5, -5)]
    assert client.combined_top(name, f"{name}-b", sign="negative") == [Item(2, -5, -5, -5)]
    assert not client.top(name, 1, refine=False).refined


def test_window_verbs_answer_as_the_library_does(client, name):
    updates = (
        [1, 2, 1, 2, 3],
        [5, 9, 8, 1, 4],
        [NOON + timedelta(hours=h) for h in (0, 0, 1, 1, -9)],
    )
    local = WindowedSketch(**HOURLY)
    local.update(*updates)
    client.create(name, window=HOURLY)

    assert client.update(name, *updates) == Receipt(accepted=4, late=1)

    first_hour = {"start": NOON, "end": NOON.timestamp() + 3600}
    assert client.snapshot(name) == local
    assert client.snapshot(name, **first_hour) == local.range(**first_hour)
    assert client.top(name, last=timedelta(hours=1)) == local.top(last="1h")
    assert client.top(name, half_life="1h") == local.top(half_life="1h")
    assert client.estimate(name, [2], **first_hour) == [Item(2, 9, 9, 9)]
    assert client.changes(name, last="1h") == local.changes(last="1h")
    assert client.history(name, 1, last="3h") == local.history(1, last="3h")


def test_tables_of_the_service_equal_the_librarys_whether_empty_or_not(client, name):
    window = {"retention": "1h:6h,1d:2d", "clock": "event", "zone": "Asia/Kolkata"}
    settings = {"decimals": 2, "grouped": True}
    local = WindowedSketch(**window, **settings)
    client.create(name, window=window, **settings)
    questions = [
        ("top", (), {}),
        ("changes", (), {"last": "1h"}),
        ("estimate", ([2**64 - 1],), {}),
        ("estimate", ([],), {}),
        ("history", (7,), {}),
        ("groups", (), {"changes": True, "last": "1h"}),
        ("groups", (0,), {}),
    ]
    for keys in [], [2**64 - 1, 7]:
        local.update(keys, 1.5, NOON, groups="shop")
        client.update(name, keys, 1.5, NOON, groups="shop")
        for verb, args, options in questions:
            theirs = getattr(client, verb)(name, *args, **options).to_arrow()
            assert theirs.equals(getattr(local, verb)(*args, **options).to_arrow()), verb


def test_frames_and_nulls_are_taken_as_the_library_takes_them(client, name):
    frame = pd.DataFrame({"a": ["x", None, "z", "z"], "b": [1, 2, 3, 3], "n": [5, 1, None, 2]})
    local, columns = Sketch(key_type="text", grouped=True), frame[["a", "b"]]
    client.create(name, key_type="text", grouped=True)
    local.update(columns, frame["n"], groups=columns, skip_nulls=True)
    receipt = client.update(name, columns, frame["n"], groups=columns, skip_nulls=True)
    local.update(columns[:1], groups=columns[:1])
    client.update(name, columns[:1], groups=columns[:1])
    assert (receipt, client.snapshot(name)) == (Receipt(accepted=2, skipped=2), local)
    assert [item.estimate for item in client.estimate(name, columns[2:3])] == [2]


def test_times_are_refused_by_a_sketch_that_would_ignore_them(client, name):
    client.create(name)

    with pytest.raises(RefusedError):
        client.update(name, [1], times=NOON)

    assert client.top(name) == []


def test_overlong_key_refuses_the_whole_update(client, name):
    client.create(name, key_type="text")

    with pytest.raises(RefusedError) as refused:
        client.update(name, ["tea", "jam", "x" * 500_000])

    assert refused.value.problem["position"] == 2
    assert client.top(name) == []


def test_nameless_key_keeps_its_fingerprint(client, name):
    local = Sketch(key_type="text", name_memory=0)
    local.update("tea")
    client.create(name, key_type="text", name_memory=0)
    client.update(name, "tea")

    assert client.top(name) == local.top()
    assert client.top(name)[0].key is None


def test_service_spells_the_names_that_a_subtraction_uncovers(client, name):
    settings = {"key_type": "text", "name_memory": 0, "spell_bytes": 16}
    keys, gone = [f"account {n}" for n in range(20_000)], Sketch(**settings)
    gone.update(keys[2:])
    assert client.create(name, shards=2, **settings).settings == gone.settings
    client.update(name, keys)
    client.subtract(name, gone)

    top = client.top(name, limit=1)

    assert ([item.key for item in top], top.total, top.omitted) == (keys[:1], 2, 1)
    assert [item.key for item in client.snapshot(name).top()] == keys[:2]
    with pytest.raises(ConflictError, match="spell_bytes 16, not 0"):
        client.create(name, shards=2, **settings | {"spell_bytes": 0})


def test_every_answer_has_its_amounts_exactly(client, name):
    amounts = ["90071992547409.93", "191.50"]
    client.create(name, decimals=2, window={"pane": "366d", "keep": 4})
    client.update(name, [1, 2], amounts)

    tops = client.top(name), client.combined_top([name]), client.changes(name, last="366d")
    panes = [client.history(name, key)[-1] for key in (1, 2)]

    for answer in *tops, client.estimate(name, [1, 2]), panes:
        assert [str(each.exact.upper) for each in answer] == amounts
        assert [each.upper for each in answer] == [90071992547409.93, 191.5]
    assert [str(change.exact.after) for change in tops[2]] == amounts
    assert {str(top.exact.total) for top in tops} == {"90071992547601.43"}


NEW_YORK = {"pane": "1d", "keep": 4, "clock": "event", "zone": "America/New_York"}
ONE_AM = datetime(2024, 3, 11, 1)


@pytest.mark.parametrize(
    "times",
    [
        [ONE_AM, ONE_AM - timedelta(days=1)],
        [ONE_AM.replace(tzinfo=UTC), datetime(2024, 3, 9, 1, tzinfo=UTC)],
        ["2024-03-11T01:00", "2024-03-11T01:00Z"],
        np.array(["2024-03-11T01:00", "2024-03-10"], "datetime64[ms]"),
    ],
    ids=["local", "UTC", "both", "milliseconds"],
)
def test_a_zone_reads_times_as_the_library_does(client, name, times):
    local = WindowedSketch(**NEW_YORK)
    local.update([1, 1], [5, 2], times)
    assert client.create(name, window=NEW_YORK).window == NEW_YORK
    client.update(name, [1, 1], [5, 2], times)
    assert client.snapshot(name) == local
    assert client.history(name, 1) == local.history(1)


@pytest.mark.parametrize(("last", "widened"), [("1d", False), ("90m", True)])
def test_every_answer_says_whether_its_range_was_widened(client, name, last, widened):
    client.create(name, window=NEW_YORK)
    client.update(name, 1, 1, ONE_AM)
    answers = [ask(name, last=last) for ask in (client.top, client.changes, client.snapshot)]
    answers += client.estimate(name, [1], last=last), client.history(name, 1, last=last)
    answers.append(client.combined_top([name], last=last))
    [notice] = {answer.notice for answer in answers}
    assert notice == client.snapshot(name).span(last=last).notice
    assert (notice is not None) == widened


def test_more_keys_than_fit_a_url_are_estimated_in_order(client, name):
    keys = [f"/päth?q={n}&r=+#{'x' * 200}" for n in range(400)]
    client.create(name, key_type="text")
    client.update(name, keys[::100], [1, 2, 3, 4])

    found = client.estimate(name, keys)

    assert [item.key for item in found] == keys
    assert [item.estimate for item in found if item.estimate] == [1, 2, 3, 4]


@pytest.mark.parametrize("suffix", ["/", "/top", "/../x", "?limit=1", "#x", "%2F", " ", "\n"])
def test_odd_name_cannot_reach_another_sketch(client, name, suffix):
    client.create(name)

    with pytest.raises((SketchError, RefusedError, NotFoundError)):
        client.delete(name + suffix)

    assert client.describe(name).name == name


def test_read_token_cannot_write(service, client, name):
    client.create(name)
    with Client(service.url, token=READ_TOKEN, trust_env=False) as reader:
        assert reader.top(name) == []
        with pytest.raises(AccessError):
            reader.update(name, 1)


def test_secrets_stay_out_of_reprs_and_errors():
    with Client("http://ann:password@127.0.0.1:1/base", token="sesame") as client:
        assert repr(client) == "Client('http://127.0.0.1:1/base')"
        assert "sesame" not in repr(vars(client))
    with pytest.raises(SketchError) as refused:
        Client(token="sesame\n")
    assert "sesame" not in str(refused.value)


def test_async_tasks_share_a_client(service, name):
    async def main():
        async with AsyncClient(service.url, token=WRITE_TOKEN, trust_env=False) as client:
            await client.create(name)
            await asyncio.gather(*(client.update(name, [1, 2], [n, -1]) for n in range(10)))
            with pytest.raises(NotFoundError):
                await client.top(f"{name}-missing")
            return await client.top(name)

    assert asyncio.run(main()) == [Item(1, 45, 45, 45), Item(2, -10, -10, -10)]


def test_both_clients_have_the_same_verbs():
    blocking, awaiting = ({n for n in dir(c) if n[0] != "_"} for c in (Client, AsyncClient))
    assert blocking ^ awaiting == {"close", "aclose"}


def test_public_names_are_these():
    assert [getattr(sketch.client, name).__name__ for name in sketch.client.__all__] == [
        "AccessError",
        "AsyncClient",
        "AsyncWriter",
        "BusyError",
        "Client",
        "ClientError",
        "ConflictError",
        "Description",
        "Move",
        "NotFoundError",
        "PositionError",
        "Receipt",
        "RefusedError",
        "ServiceError",
        "Source",
        "StaleError",
        "UnreachableError",
        "Writer",
        "WriterCounts",
    ]


def test_import_loads_neither_the_service_nor_numba():
    code = "import sys, sketch.client; print({'app', 'numba', 'fastapi', 'redis'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
