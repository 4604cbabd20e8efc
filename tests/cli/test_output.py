"""What reaches a terminal or a spreadsheet."""

import json
import re
import unicodedata

import pytest
from rich.cells import cell_len

from tests.cli.running import updates, write

HOSTILE = ["\x1b[2Jclear", "\x9b31m", "bell\a", "\u202egnp.exe", "\u2066a", "a\rb", "nul\0", "\x7f"]


def steers(text):
    return [c for c in text if unicodedata.category(c) in ("Cc", "Cf") and c != "\n"]


@pytest.fixture
def table(topsketch, monkeypatch):
    def lines(totals, *flags, width=80):
        monkeypatch.setenv("COLUMNS", str(width))
        result = topsketch("top", updates("a.ndjson", totals), "--format", "table", *flags)
        assert result.status == 0, result.err
        return result.out.split("\n\n")[0].splitlines()

    return lines


@pytest.mark.parametrize("form", ["table", "csv", "json"])
def test_key_cannot_steer_a_terminal(topsketch, form):
    result = topsketch("top", updates("a.ndjson", dict.fromkeys(HOSTILE, 1)), "--format", form)

    assert "clear" in result.out
    assert steers(result.out) == []


def test_json_keeps_keys_exactly(topsketch):
    keys = [*HOSTILE, "", "=1+1"]

    result = topsketch("top", updates("a.ndjson", dict.fromkeys(keys, 1)), "--format", "json")

    assert {item["key"] for item in json.loads(result.out)["items"]} == set(keys)


@pytest.mark.parametrize(
    "words",
    [
        ["\x1b[31m\u202e"],
        ["--\x1b[31m"],
        ["a.csv", "--key", "\x1b[31m"],
        ["a.csv", "--key", "1", "--delta", "2", "--header"],
    ],
)
def test_error_cannot_steer_a_terminal(topsketch, words):
    write("a.csv", "\x1b[31mname,\u202eamount\ntea,\x1b[31m\n")

    result = topsketch("top", *words)

    assert result.status
    assert "31m" in result.err
    assert steers(result.err) == []


def test_no_formula_reaches_a_spreadsheet(topsketch):
    guarded = ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =A1", "\t1", "'=A1", "<unnamed 0>"]
    kept = ["-5", "-1.5", "-", "a=b", "'tis", 'say "hi", then', "two\nlines", "", "a;=A1"]

    result = topsketch("top", updates("a.ndjson", dict.fromkeys(guarded + kept, -3)))

    assert dict(result.totals) == dict.fromkeys([f"'{key}" for key in guarded] + kept, -3)
    assert '\n"a;=A1",-3' in result.out


def test_markup_and_joined_scripts_are_shown_as_they_are(table):
    keys = ["[bold]x[/bold]", ":smile:", "[/", "می\u200cخواهم"]

    lines = table({key: 9 - n for n, key in enumerate(keys)})

    assert [line.split()[0] for line in lines[1:]] == keys


def test_empty_blank_and_nameless_keys_are_told_apart(topsketch, table):
    lines = table({"": 4, " ": 3, '""': 2, "<unnamed 0>": 1})
    assert [line[:14].rstrip() for line in lines[1:]] == ['""', '" "', '""""', '"<unnamed 0>"']

    topsketch("build", updates("a.ndjson", {"tea": 1}), "--name-memory", "0", "-o", "bare")
    assert "\n<unnamed " in topsketch("top", "bare", "--format", "table").out
    assert topsketch("top", "bare").totals[0][0].startswith("<unnamed ")


def test_bars_leave_zero_in_opposite_directions(table):
    _, down, up, half = table({"up": 100, "down": -100, "half": 50})

    assert down.rindex("█") < up.index("█") == half.index("█")
    assert up.count("█") == down.count("█") == 2 * half.count("█") + half.count("▌")


@pytest.mark.parametrize("totals", [{"a": -5}, {"a": -(10**9), "b": 1}, {"a": 10**9, "b": -1}])
def test_largest_bar_fills_its_side(table, totals):
    assert table(totals)[1].count("█") >= 39


@pytest.mark.parametrize("width", [24, 40, 80])
def test_table_fits_and_loses_nothing(table, width):
    lines = table({"東京都" * 20: -1_234_567, "x" * 100: 5}, width=width)

    assert max(map(cell_len, lines)) <= width
    assert ("".join(lines).count("京"), "".join(lines).count("x")) == (20, 100)
    assert "-1,234,567" in lines[1]


def test_small_amounts_are_written_without_exponents(topsketch, table):
    assert "0.00000010" in table({"a": 1e-7, "b": 1e-8}, "--decimals", "8")[1]
    assert topsketch("top", "a.ndjson", "--decimals", "8").rows[0]["estimate"] == "0.00000010"


@pytest.mark.parametrize("form", ["table", "csv", "json"])
def test_amounts_come_back_as_they_were_written(topsketch, form):
    data = write("a.csv", "key,delta\nlarge,90071992547409.93\nsmall,191.50\n")

    out = topsketch("top", data, "--decimals", "2", "--format", form).out

    assert {"90071992547409.93", "191.50"} <= set(
        re.findall(r"[0-9.]+", out.replace(",", "") if form == "table" else out)
    )


def test_list_says_whether_it_is_all_there_is(topsketch):
    data = updates("a", {f"account {n}": n for n in range(1, 51)})

    assert "Listed 20 of 50 keys" in topsketch("top", data).err
    assert topsketch("top", data, "--limit", "50").err == ""
    cut, whole = (topsketch("top", data, "--format", "table", "--limit", n) for n in ("9", "60"))
    assert cut.out.endswith("Total: 1,275\nListed 9 of 50 keys; see --limit.\n")
    assert whole.out.endswith("Total: 1,275\nThese are all the keys.\n")


def test_shares_are_given_only_for_parts_of_a_whole(topsketch, table):
    assert [line.split()[2] for line in table({"a": -3, "b": -1})] == ["share", "75.0%", "25.0%"]
    shares = [row["share"] for row in topsketch("top", "a.ndjson", "--share").rows]
    assert shares == ["0.750000", "0.250000"]

    assert "share" not in table({"a": 3, "b": -1})[0]
    mixed = topsketch("top", "a.ndjson", "--share")
    assert mixed.out.splitlines()[1:] == ["a,3,3,3,", "b,-1,-1,-1,"]
    assert "one sign" in mixed.err


@pytest.mark.parametrize("output", ["table", "csv", "json"])
def test_a_widened_range_is_said_in_every_format(topsketch, output):
    data = write("a.csv", "key,time\ntea,2024-05-09 23:30\njam,2024-05-10 00:30\n")
    topsketch("build", data, "--time", "time", "--pane", "1d", "-o", "utc")
    topsketch("build", data, "--time", "time", "--zone", "America/New_York", "-o", "local")
    day = "--from", "2024-05-09T00:00-04:00", "--to", "2024-05-10T00:00-04:00", "--format", output

    for command in ["top", "utc"], ["diff", "utc", "local"]:
        result = topsketch(*command, *day)
        assert result.err.count("covers 2024-05-09T00:00:00Z to 2024-05-11T00:00:00Z") == 1
        assert output != "json" or json.loads(result.out)["notice"] in result.err
    local = topsketch("top", "local", *day)
    assert "tea" in local.out and "jam" not in local.out and "widened" not in local.out + local.err


def test_a_list_of_one_sign_does_not_claim_to_be_all_the_keys(topsketch):
    data = updates("a.ndjson", {"tea": 5, "jam": -2})
    result = topsketch("top", data, "--sign", "negative", "--format", "table")
    assert result.out.endswith("Total: 3\nThese are all the negative keys.\n")
