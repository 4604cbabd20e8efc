"""Creating, describing, merging and combining sketches."""

import gzip

import numpy as np
import pytest

from sketch import Sketch
from tests.api.wire import download, local, name_of, ok, refusal, totals

FORM = {"content-type": "application/x-www-form-urlencoded"}


def test_life_of_a_sketch(http):
    path = "/v1/sketches/life"
    made = http.put(path, content='{"k": 3, "shards": 2}', headers=FORM)
    assert made.status_code == 201
    assert made.json()["nbytes"] == Sketch(k=3).nbytes
    assert http.put(path, json=made.json()["settings"]).status_code == 200
    refusal(http.put(path, json={"k": 4, "shards": 2}), 409, "k")
    ok(http.post(f"{path}/updates", json={"keys": [1, 2, 2]}))
    assert ok(http.get(path)) == made.json() | {"updates": 3}
    assert ok(http.get(path)) in ok(http.get("/v1/sketches"))["sketches"]
    assert http.delete(path).status_code == 204
    refusal(http.get(f"{path}/top"), 404, "life")
    assert ok(http.put(path))["settings"]["k"] == 10
    assert totals(http.get(f"{path}/top")) == []


@pytest.mark.parametrize(
    ("body", "word"),
    [
        ('{"kk": 1}', "shards"),
        ('{"k": true}', "k is True"),
        ('{"k": "5"}', "k is '5'"),
        ('{"k": 1, "k": 2}', "twice"),
        ('{"epsilon": NaN}', "epsilon"),
        ('{"shards": true}', "shards"),
        ('{"window": "1m"}', "window"),
        ('{"window": {"pain": "1m"}}', "pain"),
        ('{"k": 1000000000}', "iB"),
        ('{"memory": "1KiB"}', "iB"),
        ("[]", "object"),
        ("k=10", "not JSON"),
        pytest.param("[" * 9000, "not JSON", id="deep"),
    ],
)
def test_bad_settings_create_nothing(http, body, word):
    refusal(http.put("/v1/sketches/bad", content=body), 422, word)
    refusal(http.get("/v1/sketches/bad"), 404)


@pytest.mark.parametrize("name", ["{slot}", "a:b", "a*", "a%0A", "é", "x" * 300])
def test_names_cannot_reach_other_keys(http, name):
    refusal(http.put(f"/v1/sketches/{name}"), 422, "name")


def test_plan_is_the_librarys(http):
    answer = ok(http.post("/v1/plan", json={"k": 100, "memory": "1MiB"}))
    assert answer["plan"] == Sketch(k=100, memory="1MiB").plan.as_json()


@pytest.mark.parametrize("scheme", ["hybrid", "scan", "deterministic"])
def test_every_scheme_is_served(http, create, scheme):
    settings = {"k": 2, "universe": 4096, "scheme": scheme}
    path = create(**settings)
    ok(http.post(f"{path}/updates", json={"keys": [5, 9], "deltas": [7, -3]}))
    assert totals(http.get(f"{path}/top")) == [("5", 7), ("9", -3)]
    assert download(http, path) == local([5, 9], [7, -3], **settings)


def test_key_that_leads_no_shard_leads_their_merge(http, create):
    whole, names = create(), []
    for keys in [1, 1, 1, 2, 2, 3], [3, 4, 4, 4, 5, 5], [3, 6, 6, 6, 7, 7], [3, 8, 8, 8, 9, 9]:
        shard = create()
        names.append(name_of(shard))
        ok(http.post(f"{shard}/updates", json={"keys": keys}))
        ok(http.post(f"{whole}/merge", content=http.get(f"{shard}/snapshot").content))
    assert totals(http.get(f"{whole}/top"))[0] == ("3", 4)
    assert ok(http.get("/v1/top", params={"add": names})) == ok(http.get(f"{whole}/top"))


def test_merged_into_itself_a_sketch_doubles_and_subtracted_it_returns(http, create):
    path, keys = create(), np.random.default_rng(0).zipf(1.5, 2000)
    ok(http.post(f"{path}/updates", json={"keys": keys.tolist()}))
    snapshot = http.get(f"{path}/snapshot").content
    assert snapshot == local(keys).to_bytes()
    ok(http.post(f"{path}/merge", content=snapshot))
    assert download(http, path) == local(keys, 2)
    packed, headers = gzip.compress(snapshot), {"content-encoding": "gzip"}
    refusal(http.post(f"{path}/merge", content=packed[:-1], headers=headers), 422, "cut short")
    ok(http.post(f"{path}/merge?subtract=true", content=packed, headers=headers))
    assert download(http, path) == local(keys)


def test_merge_is_retried_safely(http, create):
    path, snapshot, key = create(), local([7]).to_bytes(), {"idempotency-key": "m"}
    ok(http.post(f"{path}/merge", content=snapshot, headers=key))
    again = http.post(f"{path}/merge", content=snapshot, headers=key)
    assert again.headers["idempotent-replayed"] == "true"
    refusal(http.post(f"{path}/merge?subtract=true", content=snapshot, headers=key), 422)
    assert download(http, path) == local([7])


def test_unlike_sketches_name_the_setting(http, create):
    one, other = create(), create(seed=1)
    refusal(http.post(f"{one}/merge", content=Sketch(seed=1).to_bytes()), 409, "seed")
    both = {"add": name_of(one), "subtract": name_of(other)}
    refusal(http.get("/v1/top", params=both), 409, "seed", *both.values())


def test_combination_counts_each_mention_and_changes_nothing(http, create):
    one, other = create(), create()
    ok(http.post(f"{one}/updates", json={"keys": [1, 2], "deltas": [5, 1]}))
    ok(http.post(f"{other}/updates", json={"key": 2, "delta": 9}))
    a, b = name_of(one), name_of(other)
    assert totals(http.get(f"/v1/top?add={a}&add={a}&subtract={b}")) == [("1", 10), ("2", -7)]
    assert totals(http.get(f"/v1/top?add={a}&subtract={a}")) == []
    assert download(http, one) == local([1, 2], [5, 1])
    refusal(http.get(f"/v1/top?add={a}&subtract=absent"), 404, "absent")
    refusal(http.get("/v1/top"), 422, "add")
