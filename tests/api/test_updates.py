"""Batches in, answers out."""

import gzip
import io

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sketch import Sketch
from tests.api.wire import Post, download, local, ok, refusal, totals

TABLE = pa.table({"key": [7, 8], "delta": [-2, 1]})
CSV = b"key,delta\n7,-2\n8,1\n"


def arrow(table: pa.Table) -> bytes:
    with pa.ipc.new_stream(sink := io.BytesIO(), table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue()


def parquet(table: pa.Table) -> bytes:
    pyarrow.parquet.write_table(table, sink := io.BytesIO())
    return sink.getvalue()


BODIES = {
    "rows": (b'{"updates": [{"key": 7, "delta": -2}, {"key": 8}]}', {}),
    "list": (b'[{"index": 7, "delta": -2}, {"key": "8"}]', {"content-type": "application/json"}),
    "curl": (
        b'{"keys": [7, 8], "deltas": [-2, 1]}',
        {"content-type": "application/x-www-form-urlencoded"},
    ),
    "ndjson": (b'{"key": 7, "delta": -2}\n{"key": 8}\n', {}),
    "csv": (CSV, {"content-type": "text/csv"}),
    "gzip": (gzip.compress(CSV, mtime=0), {"content-encoding": "gzip"}),
    "zstd": (pa.compress(CSV, "zstd", asbytes=True), {"content-encoding": "zstd"}),
    "arrow": (arrow(TABLE), {"content-type": "application/vnd.apache.arrow.stream"}),
    "parquet": (parquet(TABLE), {}),
}


@pytest.mark.parametrize("route", ["updates", "stream"])
@pytest.mark.parametrize("form", BODIES)
def test_every_form_gives_the_same_sketch(http, create, form, route):
    path, (body, headers) = create(), BODIES[form]
    assert ok(http.post(f"{path}/{route}", content=body, headers=headers)) == {"accepted": 2}
    assert download(http, path) == local([7, 8], [-2, 1])


def test_columns_are_named_and_bad_rows_skipped_on_request(http, create):
    path, body = create(key_type="text"), "Code;Qty\n007;2\n7;x\nNA;-5\n"
    url = f"{path}/updates?key=Code&delta=Qty"
    assert refusal(http.post(url, content=body), 422)["line"] == 3
    assert ok(http.post(f"{url}&skip_bad=true", content=body)) == {"accepted": 2, "skipped": 1}
    assert totals(http.get(f"{path}/top")) == [("NA", -5), ("007", 2)]
    assert ok(http.post("/v1/preview", content=body))["columns"] == ["Code", "Qty"]


def test_totals_are_exact_at_the_edges(http, create):
    path, last = create(), str(2**64 - 1)
    for key, delta in (1, 4294967295), (1, 1), (last, -(10**15)):
        ok(http.post(f"{path}/updates", json={"key": key, "delta": delta}))
    assert totals(http.get(f"{path}/top")) == [(last, -(10**15)), ("1", 4294967296)]
    assert totals(http.get(f"{path}/top?sign=positive")) == [("1", 4294967296)]
    assert totals(http.get(f"{path}/top?limit=1&refine=false")) == [(last, -(10**15))]
    assert totals(http.get(f"{path}/estimate?key=2&key=1")) == [("2", 0), ("1", 4294967296)]


def test_key_zero_is_listed_only_while_it_is_there(http, create):
    path = create()
    for deltas, expected in ([0, 3], [("5", 3)]), ([4, -3], [("0", 4)]), ([-4, 0], []):
        ok(http.post(f"{path}/updates", json={"keys": [0, 5], "deltas": deltas}))
        assert totals(http.get(f"{path}/top")) == expected


def test_deleting_the_first_half_leaves_the_second(http, create):
    path, keys = create(k=20), np.random.default_rng(1).zipf(1.3, 100_000)
    ok(http.post(f"{path}/updates", content=arrow(pa.table({"key": keys}))))
    assert ok(http.get(f"{path}/top")) == local(keys, k=20).top().as_json()
    first = {"keys": keys[:50_000].tolist(), "deltas": [-1] * 50_000}
    ok(http.post(f"{path}/updates", json=first))
    assert download(http, path) == local(keys[50_000:], k=20)


@pytest.mark.parametrize(
    "bad",
    [
        '{"key": 1000}',
        '{"key": -1}',
        '{"key": 1.5}',
        '{"key": true}',
        '{"key": 1, "delta": true}',
        '{"key": 1, "delta": NaN}',
        '{"key": 1, "delta": 0.5}',
        '{"key": 1, "delta": 9223372036854775808}',
        '{"key": 1, "detla": 2}',
    ],
)
def test_one_bad_update_refuses_the_batch_with_its_position(http, create, bad):
    path = create(universe=1000)
    response = http.post(f"{path}/updates", content=f'[{{"key": 1}}, {{"key": 2}}, {bad}]')
    assert refusal(response, 422)["position"] == 2
    assert download(http, path) == Sketch(universe=1000)


def test_unequal_columns_and_overflow_change_nothing(http, create):
    path = create()
    ok(http.post(f"{path}/updates", json={"key": 1, "delta": 2**62}))
    refusal(http.post(f"{path}/updates", json={"keys": [1, 2], "deltas": [1]}), 422)
    refusal(http.post(f"{path}/updates", json={"keys": [2, 1], "deltas": [1, 2**62]}), 422)
    assert download(http, path) == local([1], 2**62)


def test_retry_counts_once_and_its_key_fits_no_other_request(http, create):
    path, body, key = create(), "a,b\n1,2\n", {"idempotency-key": "once"}
    first, again = (http.post(f"{path}/updates?key=a", content=body, headers=key) for _ in "12")
    assert ok(first) == ok(again) == {"accepted": 1}
    assert "idempotent-replayed" in again.headers.keys() - first.headers.keys()
    refusal(http.post(f"{path}/updates?key=b", content=body, headers=key), 422)
    refusal(http.post(f"{path}/updates?key=a", content="a,b\n3,4\n", headers=key), 422)
    refusal(http.post(f"{path}/updates?key=a", content=body, headers={"idempotency-key": ""}), 422)
    assert download(http, path) == local([1])


def test_content_encoding_is_never_guessed_past(http, create):
    url = f"{create()}/updates"
    refusal(http.post(url, content=CSV, headers={"content-encoding": "br"}), 415, "br")
    refusal(http.post(url, content=CSV, headers={"content-encoding": "gzip"}), 422, "gzip")


def test_offer_of_http2_does_not_lose_the_body(service, http, create):
    path, offer = create(), ["Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c"]
    with Post(service, f"{path}/updates", *offer, length=len(CSV)) as post:
        post.send(CSV)
        assert ok(post.answer()) == {"accepted": 2}


@pytest.mark.parametrize(
    ("query", "word"),
    [
        ("top?limt=3", "limit"),
        ("top?limit=1&limit=2", "once"),
        ("top?limit=0", "limit"),
        ("top?limit=true", "limit"),
        ("top?refine=1", "true or false"),
        ("top?sign=up", "positive"),
        ("top?last=5m", "no window"),
        ("top?half_life=5m", "no window"),
        ("snapshot?from=0&to=60", "no window"),
        ("changes?last=5m", "no window"),
        ("history?key=1", "no window"),
        ("estimate", "key"),
        ("estimate?key=seven", "seven"),
        ("estimate?key=%FF", "UTF-8"),
    ],
)
def test_queries_that_cannot_be_honoured_are_refused(http, create, query, word):
    refusal(http.get(f"{create()}/{query}"), 422, word)


def damaged(data: bytes) -> st.SearchStrategy[bytes]:
    def splice(start: int, length: int, patch: bytes) -> bytes:
        return data[:start] + patch + data[start + length :]

    lengths = st.sampled_from([0, 1, 4, len(data)])
    edits = st.builds(splice, st.integers(0, len(data) - 1), lengths, st.binary(max_size=4))
    return edits.filter(lambda edited: edited != data)


def test_damaged_snapshots_are_refused(http, create):
    path = create()

    @given(damaged(local([1, 2, 3]).to_bytes()))
    def check(snapshot):
        refusal(http.post(f"{path}/merge", content=snapshot), 422)

    check()
    assert download(http, path) == Sketch()


@pytest.mark.parametrize("form", ["rows", "csv", "gzip", "arrow", "parquet"])
def test_damaged_bodies_are_counted_whole_or_refused(http, create, form):
    path, (body, headers) = create(), BODIES[form]
    accepted = []

    @given(damaged(body))
    def check(body):
        response = http.post(f"{path}/updates", content=body, headers=headers)
        if response.is_success:
            accepted.append(response.json()["accepted"])
        else:
            refusal(response, 413 if response.status_code == 413 else 422)

    check()
    assert ok(http.get(path))["updates"] == sum(accepted)


@pytest.mark.parametrize("route", ["updates", "stream"])
def test_lines_that_curl_ran_together_are_not_one_key(http, create, route):
    url, curl = f"{create()}/{route}", BODIES["curl"][1]
    refusal(http.post(url, content="123", headers=curl), 422, "--data-binary")
    assert ok(http.post(f"{url}?format=lines", content="123", headers=curl)) == {"accepted": 1}
    for body, _ in BODIES.values():
        assert ok(http.post(url, content=body, headers=curl)) == {"accepted": 2}


def test_update_given_in_the_url_is_not_acknowledged(http, create):
    refusal(http.post(f"{create()}/updates?key=7&delta=3"), 422, "body is empty")


def test_ticket_is_checked_and_names_one_sketch(http, create):
    path, other = create(), create()
    ticket = ok(http.get(f"{path}/ticket"))["ticket"]

    def post(path, ticket):
        return http.post(f"{path}/updates", json={"key": 1}, headers={"topsketch-ticket": ticket})

    assert ok(post(path, ticket)) == {"accepted": 1}
    refusal(post(other, ticket), 412, "new ticket")
    refusal(http.delete(other, headers={"topsketch-ticket": ticket}), 412, "new ticket")
    for misspelt in "", f"{ticket}000", ticket.replace(".", " "):
        refusal(post(path, misspelt), 422, "Topsketch-Ticket")
    assert [ok(http.get(each))["updates"] for each in (path, other)] == [1, 0]


def test_sums_count_as_the_updates_that_made_them(http, create):
    path, key = create(), {"idempotency-key": "k"}

    assert ok(http.post(f"{path}/updates?summed=90", content=CSV, headers=key)) == {"accepted": 90}

    assert ok(http.get(path))["updates"] == 90
    assert http.post(f"{path}/updates?summed=91", content=CSV, headers=key).status_code == 422


@pytest.mark.parametrize(
    ("query", "body", "window"),
    [
        ("summed=1", CSV, None),
        ("summed=0", CSV, None),
        ("summed=9", b"key,delta\n", None),
        ("summed=9&source=a&to=1", b"", None),
        ("summed=9&skip_bad=true", CSV, None),
        ("summed=9&where=key=7", CSV, None),
        ("summed=9", b"key,time\n7,2020-01-01\n", {"pane": "1m", "keep": 2, "clock": "event"}),
    ],
)
def test_sums_whose_count_could_be_wrong_are_refused(http, create, query, body, window):
    path = create(window=window)

    assert http.post(f"{path}/updates?{query}", content=body).status_code == 422

    assert ok(http.get(path))["updates"] == 0


@pytest.mark.parametrize("route", ["updates", "stream"])
def test_total_row_that_is_skipped_is_counted_as_left_out(http, create, route):
    path, table = create(key_type="text"), b"key,delta\nrent,100\nshop,15\nrye,3\nTotal,118\n"

    answer = ok(http.post(f"{path}/{route}?totals=skip", content=table))

    assert answer == {"accepted": 3, "left_out": 1}
