"""`explain` and `--prefix any`, on files, snapshots and a service."""

import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

from tests.cli.running import spawn, write
from tests.sketch.client.fixtures import WRITE_TOKEN
from tests.support.traffic import Incident, Site, log_lines

NOON = 1_715_947_200  # Of 17 May 2024.
FLOOD = {"client": "198.48.0.0/13", "method": "POST", "path": "/login"}
SPIKE = "--from", "2024-05-17T14:00Z", "--to", "2024-05-17T15:00Z"


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    """Four hours from noon, with a flood in the third."""
    site, path = Site(5), tmp_path_factory.mktemp("log") / "access.log"
    requests = pa.concat_tables([site.requests(8000), site.planted(Incident(FLOOD, 1200))])
    seconds = np.concatenate([np.arange(8000) * 9 // 5, 7200 + np.arange(1200) * 3])
    order = np.argsort(seconds)
    path.write_bytes(b"".join(log_lines(requests.take(order), NOON + seconds[order])))
    return str(path)


def answer(result):
    assert result.status == 0, result.err
    return json.loads(result.out)


def causes(result):
    return [cause["fields"] for cause in answer(result)["causes"]]


def test_field_of_addresses_with_ports_gets_a_warning_whose_fix_works(topsketch):
    data = write("a.csv", "client,path\n192.0.2.1:4711,/a\n192.0.2.1:4712,/a\n")
    question = "top", data, "--fields", "client,path", "--field", "client"
    assert "set --prefix to 32 and --prefix6 to 128" in topsketch(*question).err
    fixed = topsketch(*question, "--prefix", "32", "--prefix6", "128")
    assert (fixed.totals, fixed.err) == ([("192.0.2.1", 2)], "")


def test_a_range_of_a_log_is_explained_in_each_format(topsketch, log):
    heading, titles, row = topsketch("explain", log, *SPIKE, "--format", "table").out.splitlines()
    assert heading == "3,200 requests, against 2,000 in the hour before"
    assert titles.split("   ") == ["change", "of the rise", "before → after", "cause"]
    assert row.endswith("client=198.48.0.0/13  method=POST  path=/login")
    [line] = topsketch("explain", log, *SPIKE).rows
    assert int(line["lower"]) <= 1200 <= int(line["upper"])
    assert causes(topsketch("explain", log, *SPIKE, "--against", "2h", "--format=json")) == [FLOOD]


def test_the_largest_jump_is_found_even_in_a_pipe(topsketch, log):
    found = answer(topsketch("explain", log, "--format=json"))
    assert found["range"] == {"from": "2024-05-17T14:00:00Z", "to": "2024-05-17T15:00:00Z"}
    assert "largest jump" in found["notice"]
    with spawn("explain", "--format=json") as process:
        assert json.loads(process.communicate(Path(log).read_bytes())[0]) == found


def test_a_fall_and_a_quiet_hour(topsketch, log):
    [fall] = answer(topsketch("explain", log, "--last", "1h", "--format=json"))["causes"]
    assert (fall["fields"], fall["estimate"] < 0) == (FLOOD, True)
    quiet = topsketch("explain", log, "--last", "1h", "--to", "2024-05-17T14:00Z")
    assert (quiet.rows, "Nothing stands out from chance." in quiet.err) == ([], True)
    early = topsketch("explain", log, "--last", "1h", "--to", "2024-05-17T13:30Z")
    assert "the data runs only from 2024-05-17T12:00:00Z" in early.err


def test_files_and_snapshots_are_compared_by_any_amount(topsketch):
    rows = "item,shop,qty\n" + "".join(f"i{n},,10\n" for n in range(50))
    write("old.csv", rows), write("new.csv", rows + "=x\x1b,a b,900\ni1,,-5000\n")
    flags = "--fields", "item,shop", "--delta", "qty", "--where", "qty>0"
    topsketch("build", "old.csv", "-o", "old.tsk", *flags)
    for baseline in "old.csv", "old.tsk":
        [row] = topsketch("explain", "new.csv", "--baseline", baseline, *flags).rows
        assert (row["cause"], row["estimate"]) == ('item==x\\x1b  shop="a b"', "900")


def test_a_misspelt_field_is_blamed_on_its_own_flag(topsketch):
    write("t.jsonl", '{"a": "x"}\n')
    result = topsketch("explain", "t.jsonl", "--baseline", "t.jsonl", "--fields", "a,typo")
    assert 'no record has the field "typo"; the fields are "a"; correct --fields.' in result.err


def test_subnets_of_any_size_in_top_changes_and_diff(topsketch, log):
    flags = "--key", "client", "--prefix", "any", "--limit", "1"
    for words in ("top", log), ("changes", log, *SPIKE), ("diff", write("empty", ""), log):
        [(subnet, total)] = topsketch(*words, *flags).totals
        assert (subnet, total) == (FLOOD["client"], pytest.approx(1200, abs=10))
    write("hosts", "192.0.2.1:80\n192.0.2.1\n[2001:db8::1]:443\n")
    assert topsketch("top", "hosts", "--prefix=any").totals == [
        ("192.0.2.1/32", 2),
        ("2001:db8::1/128", 1),
    ]


@pytest.mark.long
def test_a_live_sketch_answers_as_the_file_does(topsketch, log, service, name):
    at = "--url", service.url, "--token", WRITE_TOKEN, "--name", name
    window = "--fields", "client,method,path,status", "--pane", "1h", "--clock", "event"
    assert topsketch("send", log, *at, *window).status == 0
    assert topsketch("build", log, "-o", "log.tsk", *window).status == 0
    for source in at, ["log.tsk"]:
        assert causes(topsketch("explain", *source, "--format=json")) == [FLOOD]
        within = "--field", "path", "--where", f"client={FLOOD['client']}", "--limit", "1"
        assert topsketch("top", *source, *within).rows[0]["key"] == "/login"
        subnets = topsketch("changes", *source, *SPIKE, "--field", "client", "--prefix", "any")
        assert subnets.rows[0]["key"] == FLOOD["client"]
    assert "which has the fields client," in topsketch("send", log, *at, "--fields", "path").err


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("explain t.csv", "is no access log; name the columns with --fields, from among a, b"),
        ("explain t.csv --fields a,c --baseline t.csv", "with --fields"),
        ("explain t.csv --baseline t.csv --last 1h", "takes no --last"),
        ("explain t.csv --fields a,b --baseline t.csv --by a", "either groups or fields"),
        ("explain t.csv --fields a,b --baseline t.csv --prefix 24", "drop --prefix"),
        ("explain t.csv --fields a --last 1h --to 9000 --against 1m", "the two overlap"),
        ("explain t.csv --fields a,b --baseline t.csv --key a", "one column for each with --key"),
        ("explain t.csv --fields a --time b --where a=q", "nothing to explain; check --where"),
        ("explain --name x --fields a", "--fields is for files"),
        ("build t.csv -o x --prefix any", "is for top, changes and diff"),
        ("top t.csv --key a --prefix any", "is not an IP address"),
        ("top t.csv --key a --prefix any --exact", "does not go with"),
        ("top t.csv --field a", "use --key"),
        ("top t.csv --fields a,b", "with --field."),
    ],
)
def test_what_cannot_apply_is_refused(topsketch, words, cause):
    write("t.csv", "a,b\nx,y\nz,y\n")
    result = topsketch(*words.split())
    assert (bool(result.status), cause in result.err) == (True, True), result.err
