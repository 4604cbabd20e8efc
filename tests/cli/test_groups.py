"""`--by`, `--group` and `--groups`, and the exact totals that the command keeps without them."""

import json
import re
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from sketch import Sketch
from sketch.windows import windowed
from tests.cli.running import write
from tests.sketch.client.fixtures import WRITE_TOKEN

ORDERS = """shop,item,qty,day
acme,tea,5,2024-05-01
acme,jam,9,2024-05-02
=bolt,tea,30,2024-05-01
=bolt,rye,2,2024-05-02
=bolt,tea,-29,2024-05-02
even,jam,4,2024-05-01
even,rye,-4,2024-05-02
"""
READING = "--by", "shop", "--key", "item", "--delta", "qty"
ALL = [
    ("acme", "jam", 9),
    ("acme", "tea", 5),
    ("'=bolt", "rye", 2),
    ("'=bolt", "tea", 1),
    ("even", "jam", 4),
    ("even", "rye", -4),
]


@pytest.fixture
def orders():
    return write("orders.csv", ORDERS)


def triples(result):
    return [(row["group"], row["key"], int(row["estimate"])) for row in result.rows]


def test_csv_and_json_list_each_groups_top(topsketch, orders):
    result = topsketch("top", orders, *READING)
    assert result.out.startswith("group,key,estimate,lower,upper\n")
    assert (triples(result), result.err) == (ALL, "")
    answer = json.loads(topsketch("top", orders, *READING, "--limit", "1", "--format", "json").out)
    found = [(top["group"], top["total"], top["omitted"]) for top in answer["groups"]]
    assert found == [("acme", 14, 1), ("=bolt", 3, 1), ("even", 0, 1)]


def test_group_of_several_columns_is_named_with_commas(topsketch):
    data = write("a.csv", 'city,shop,item\nOslo,acme,tea\nOslo,"a,b",jam\n')
    assert topsketch("build", data, "--by", "city,shop", "--key", "item", "-o", "saved").status == 0
    assert triples(topsketch("top", "saved", "--group", "Oslo,acme")) == [("Oslo\tacme", "tea", 1)]
    assert "put tabs between" in topsketch("top", "saved", "--group", "Oslo,a,b").err
    assert topsketch("top", "saved", "--group", "Oslo\ta,b").totals == [("jam", 1)]


def test_frame_has_the_keys_and_groups_of_the_same_columns_in_a_file(topsketch):
    frame = pd.DataFrame(
        {
            "shop": ["a\tb", "c\\", "é", None],
            "code": [4_006_381_333_931, 7, None, 7],
            "paid": pd.to_datetime(["2024-05-17 09:30"] * 4, utc=True),
            "qty": [5, -3, 2, 1],
        }
    )
    frame.to_parquet("a.parquet")
    frame.astype({"code": "Int64"}).to_csv("a.csv", index=False, date_format="%Y-%m-%dT%H:%M:%SZ")
    ours, columns = Sketch(key_type="text", grouped=True), ["shop", "code", "paid"]
    ours.update(frame[columns], frame["qty"], groups=frame[columns[1:]], skip_nulls=True)
    flags = "--key", "shop,code,paid", "--by", "code,paid", "--delta", "qty", "--skip-bad"
    for data in "a.csv", "a.parquet":
        assert topsketch("build", data, *flags, "-o", "saved").status == 0
        assert Sketch.from_bytes(Path("saved").read_bytes()) == ours, data


def test_one_group_or_the_largest_can_be_chosen(topsketch, orders):
    assert triples(topsketch("top", orders, *READING, "--group", "even")) == ALL[4:]
    largest = topsketch("top", orders, *READING, "--groups", "2")
    assert triples(largest) == ALL[:4] and "Listed 2 of 3 groups" in largest.err
    unknown = topsketch("top", orders, *READING, "--group", "Acme")
    assert triples(unknown) == [] and 'the group "Acme" has no keys' in unknown.err


def test_a_table_has_a_heading_for_each_group(topsketch, orders):
    lines = topsketch("top", orders, *READING, "--limit", "1", "--format", "table").out.splitlines()
    assert lines[0] == "acme  Total: 14  Listed 1 of 2 keys."
    assert lines[2].split()[:2] == ["jam", "9"]
    assert lines[-1] == "These are all 3 groups."


def test_changes_and_diff_go_by_group(topsketch, orders):
    changes = topsketch(
        "changes", orders, *READING, "--time", "day", "--from", "2024-05-02", "--to", "2024-05-03"
    )
    moves = [(row["group"], row["key"], row["before"], row["after"]) for row in changes.rows]
    assert moves[:2] == [("'=bolt", "tea", "30", "-29"), ("'=bolt", "rye", "0", "2")]
    later = write("later.csv", ORDERS.replace("acme,jam,9", "bolt,jam,7"))
    wanted = [("acme", "jam", -9), ("bolt", "jam", 7)]
    assert triples(topsketch("diff", orders, later, *READING)) == wanted
    topsketch("build", orders, *READING, "-o", "saved")
    assert triples(topsketch("diff", "saved", later, *READING)) == wanted
    unknown = topsketch("diff", orders, later, *READING, "--group", "Acme")
    assert 'the group "Acme" has no keys' in unknown.err


def test_a_snapshot_and_a_service_keep_the_groups(topsketch, orders, service, name):
    remote = "--url", service.url, "--token", WRITE_TOKEN, "--name", name
    assert topsketch("build", orders, *READING, "-o", "saved").status == 0
    assert topsketch("send", orders, *READING, *remote).status == 0
    for where in ["saved"], remote:
        assert triples(topsketch("top", *where, "--by", "shop")) == ALL
        assert triples(topsketch("top", *where, "--groups", "1")) == ALL[:2]
        assert triples(topsketch("top", *where, "--group", "even")) == ALL[4:]
        assert topsketch("top", *where).totals == [("jam", 13), ("tea", 6), ("rye", -2)]
    assert "holds the group with --by" in topsketch("send", orders, *READING[2:], *remote).err


def test_group_flags_are_refused_where_they_cannot_apply(topsketch, orders, service, name):
    remote = "--url", service.url, "--token", WRITE_TOKEN, "--name", name
    topsketch("build", orders, *READING[2:], "-o", "plain")
    topsketch("send", "plain", *remote)
    for words, cause in [
        (["top", orders, "--key", "item", "--group", "a"], "name their column with --by"),
        (["top", orders, "--key", "item", "--group-memory", "1MiB"], "add --by"),
        (["top", orders, *READING, "--group", "a", "--groups", "1"], "give one of them"),
        (["top", orders, *READING, "--group-memory", "100"], "group_memory is 100 B"),
        (["top", orders, *READING, "--group-memory", "100"], "is --group-memory"),
        (["top", "plain", "--by", "shop"], "--by contradicts plain, which has no groups"),
        (["top", "plain", "--groups", "1"], "has no groups"),
        (["top", *remote, "--group", "a"], "has no groups"),
        (["send", orders, *READING, *remote], "which has no groups"),
    ]:
        result = topsketch(*words)
        assert result.status and cause in result.err and not result.out, words


def test_a_second_pass_names_and_totals_the_keys_of_a_large_group(topsketch):
    """The crowd takes its group over to counters, and pushes the first names out."""
    rows = [f"big,first{n},{500 + n}" for n in range(3)] + ["small,first0,7"]
    rows += [f"big,crowd{n},{1 + n % 3}" for n in range(9000)]
    data = write("a.csv", "\n".join(["shop,item,qty", *rows]))
    cramped = "--memory", "192KiB", "-k", "2", "--name-memory", "0", "--limit", "3"
    rough = topsketch("top", data, *READING, *cramped).rows
    assert {row["key"] for row in rough} == {"first0", "first1", "first2"}
    assert rough[0]["lower"] != rough[0]["upper"]
    wanted = [*(("big", f"first{n}", 500 + n) for n in (2, 1, 0)), ("small", "first0", 7)]
    assert triples(topsketch("top", data, *READING, *cramped, "--exact")) == wanted


@pytest.mark.parametrize(("key_type", "decimals"), [("text", 0), ("text", 8), ("ipv6", 0)])
def test_csv_from_columns_is_the_csv_from_objects(topsketch, key_type, decimals):
    """With --share, every group is written from objects."""
    odd = ["", " a", "a ", "a b", "-1", "-a", "=1", "'=1", "a,b", "a;b", 'a"', "a\tb", "a\n", "é"]
    odd += ["a\x1b[2J", "a\u202e", "a\u00a0", "a\u2028b", "\u3000a", "<unnamed 1>", "＝1", "a\r"]
    spell = str if key_type == "text" else "::{:x}".format
    keys = odd if key_type == "text" else [*map(spell, range(len(odd)))]
    sketch = Sketch(
        2, key_type=key_type, decimals=decimals, memory="384KiB", name_memory=999, grouped=True
    )
    for number, group in enumerate(odd):
        sketch.update(keys, (number - 9) * 1000 + 10.0**-decimals, groups=group)
    for group in "a,b", "é", "":
        sketch.update([*map(spell, range(100, 12_100))], groups=group)
    Path("saved").write_bytes(sketch.to_bytes())
    for more in ["--by", "any"], ["--groups", "9", "--sign", "negative"]:
        words = "top", "saved", "--limit", "30", *more
        ours, theirs = topsketch(*words), topsketch(*words, "--share")
        assert ours.out == re.sub(r",(share|[\d.]*)\n", "\n", theirs.out)
        assert len(ours.rows) > len(odd) and theirs.err.startswith(ours.err)


@pytest.fixture
def flat():
    """Too flat for counters, with the true totals of its first and second minute."""
    keys = np.random.default_rng(0).integers(0, 20_000, 60_000).tolist()
    rows = [f"k{key},{at // 30_000 * 60}" for at, key in enumerate(keys)]
    halves = [Counter(f"k{key}" for key in half) for half in (keys[:30_000], keys[30_000:])]
    return write("flat.csv", "\n".join(["key,time", *rows])), *halves


def heaviest(totals):
    return sorted(totals.items(), key=lambda pair: (-abs(pair[1]), pair[0]))[:20]


def test_totals_are_exact_while_they_fit(topsketch, flat):
    data, first, second = flat
    assert topsketch("top", data).totals == heaviest(first + second)
    assert topsketch("top", data, "--last", "1m", "--pane", "1m").totals == heaviest(second)
    second.subtract(first)
    assert topsketch("changes", data, "--last", "1m", "--pane", "1m").totals == heaviest(second)
    assert (
        topsketch("diff", write("one", "k0\n"), data).totals[1:]
        == topsketch("top", data).totals[1:]
    )


@pytest.mark.parametrize("question", [["top"], ["changes", "--last", "1m", "--pane", "1m"]])
def test_beyond_that_the_answer_is_that_of_counters(topsketch, flat, monkeypatch, question):
    monkeypatch.setattr(windowed, "MILLION_KEYS", 200_000)
    switched, sized = (topsketch(*question, flat[0], *more) for more in ([], ["-k", "10"]))
    assert "too flat" in switched.err and switched.rows == sized.rows


def test_a_sizing_flag_and_a_saved_sketch_keep_to_counters(topsketch, flat):
    for words in ["--memory", "1MiB"], ["--no-refine"]:
        answer = json.loads(topsketch("top", flat[0], *words, "--format", "json").out)
        assert answer["noise"] > 0
    topsketch("build", flat[0], "-o", "saved")
    plain = Sketch(key_type="text")
    plain.update(list((flat[1] + flat[2]).elements()))

    assert Sketch.from_bytes(Path("saved").read_bytes()) == plain
