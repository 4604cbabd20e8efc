"""The command names every key that it can: by a second pass, `--names`, or spelling on a pipe."""

import os
import threading
from pathlib import Path

import numpy as np
import pytest

from app.cli.questions import second_pass
from sketch import Sketch
from tests.cli.running import write

COUNT = 10_000
CHANGES = {f"acct-{n * 499}": (-1) ** n * (9000 + n) for n in range(20)}
RANKED = sorted(CHANGES.items(), key=lambda change: -abs(change[1]))
CRAMPED = "--name-memory", "2000"


def ledger(name, changes=None, drift=0):
    balances = {f"acct-{n}": 10**6 + drift * (n % 5 - 2) for n in range(COUNT)}
    balances |= {key: 10**6 + change for key, change in (changes or {}).items()}
    return write(name, "key,delta\n" + "".join(f"{k},{v}\n" for k, v in balances.items()))


def piped(path):
    """A named pipe that gives the file once."""
    os.mkfifo(pipe := f"{path}.pipe")
    threading.Thread(target=Path(pipe).write_bytes, args=[Path(path).read_bytes()]).start()
    return pipe


def test_diff_of_files_names_every_change(topsketch):
    old, new = ledger("old"), ledger("new", CHANGES)

    assert topsketch("diff", old, new, *CRAMPED).totals == RANKED
    assert topsketch("diff", old, "-", *CRAMPED, "--exact", stdin=new).totals == RANKED


def test_snapshots_for_diff_are_small_and_name_every_change(topsketch):
    for data in ledger("old"), ledger("new", CHANGES):
        topsketch("build", data, "--for-diff", "-o", f"{data}.small")
        topsketch("build", data, *CRAMPED, "-o", f"{data}.usual")

    result = topsketch("diff", "old.small", "new.small")

    assert (result.totals, result.err) == (RANKED, "")
    assert topsketch("diff", "old.small", "new").totals == RANKED
    assert Path("old.small").stat().st_size < Path("old.usual").stat().st_size / 4
    assert "--for-diff" in topsketch("diff", "old.usual", "new.usual").err


@pytest.mark.parametrize(
    ("flags", "settings"),
    [
        ((), {"key_type": "text", "memory": 2**18, "name_memory": 0, "spell_bytes": 64}),
        (
            ("--memory", "1MiB"),
            {"key_type": "text", "memory": 2**20, "name_memory": 0, "spell_bytes": 64},
        ),
        (("--key-type", "integer"), {"memory": 2**18}),
        (("--key-type", "uuid"), {"key_type": "uuid", "memory": 2**19}),
    ],
)
def test_for_diff_stands_for_the_same_settings_in_every_release(topsketch, flags, settings):
    topsketch("build", write("empty", ""), "--for-diff", *flags, "-o", "saved")

    assert Sketch.from_bytes(Path("saved").read_bytes()) == Sketch(**settings)


def test_few_large_changes_are_named_among_many_small(topsketch):
    sides = ledger("old"), ledger("new", CHANGES, drift=1)

    rough, exact = (
        topsketch("diff", *sides, *CRAMPED),
        topsketch("diff", *sides, "-k", "10", "--exact"),
    )

    assert {row["key"] for row in rough.rows} == set(CHANGES)
    assert any(row["lower"] != row["upper"] for row in rough.rows)
    assert exact.totals == RANKED
    assert all(row["lower"] == row["estimate"] == row["upper"] for row in exact.rows)


@pytest.mark.parametrize(
    ("key_type", "spelling"), [("text", "k{}"), ("integer", "{}"), ("ipv6", "{:x}::1")]
)
def test_exact_ranks_by_true_totals_where_estimates_are_too_close(topsketch, key_type, spelling):
    deltas = np.random.default_rng(0).integers(1, 200, COUNT).tolist()
    heavy = {spelling.format(n * 997 + 1): 10**5 + n for n in range(8)}
    rows = {spelling.format(n + 1): delta for n, delta in enumerate(deltas)} | heavy
    data = write("a.csv", "key,delta\n" + "".join(f"{k},{v}\n" for k, v in rows.items()))

    result = topsketch("top", data, "--exact", "-k", "10", "--limit", "5", "--key-type", key_type)

    assert result.totals == [*heavy.items()][:2:-1]


def test_exact_ignores_what_a_log_gains_but_refuses_a_rewritten_one(topsketch, monkeypatch):
    between, second = ["a\nb\na\nb\nb\n", "b\nb\na\n"], second_pass.counted_exactly

    def after_a_change(*args):
        write("log", between.pop(0))
        return second(*args)

    monkeypatch.setattr(second_pass, "counted_exactly", after_a_change)
    grown, rewritten = (
        topsketch("top", write("log", "a\nb\na\n"), "--exact", "--no-refine") for _ in range(2)
    )

    assert grown.totals == [("a", 2), ("b", 1)]
    assert (rewritten.status, rewritten.out) == (1, "")
    assert "log changed between the two passes" in rewritten.err


def test_key_that_noise_made_up_is_not_listed(topsketch):
    flat = write("flat", "".join(f"key {n}\n" for n in range(COUNT)))
    topsketch("build", flat, "-k", "1", "-o", "saved")
    words = "--no-refine", "--limit", "50", "-k", "1"

    assert "<unnamed " in topsketch("top", "saved", *words, "--names", flat).out
    assert "<unnamed " not in topsketch("top", flat, *words).out


def test_skipped_rows_are_reported_once(topsketch):
    result = topsketch(
        "top", write("a.csv", "key,delta\na,1\nb,x\n"), "--skip-bad", "--exact", "--no-refine"
    )

    assert result.err.count("skipped 1 bad row") == 1


def test_snapshots_take_their_names_from_a_file(topsketch):
    for side, changes in ("old", None), ("new", CHANGES):
        topsketch("build", ledger(side, changes), *CRAMPED, "-o", f"{side}.tsk")
    keys = write("keys", "".join(f"acct-{n}\n" for n in range(COUNT)))

    bare = topsketch("diff", "old.tsk", "new.tsk")

    assert "<unnamed " in bare.out
    assert "--names FILE" in bare.err
    for words in ["old.tsk", "new.tsk", "--names", piped(keys)], ["old.tsk", "new"]:
        named = topsketch("diff", *words)
        assert (named.totals, named.err) == (RANKED, "")


def test_pipes_turn_spelling_on_unless_told_not_to(topsketch):
    old, new = ledger("old"), ledger("new", CHANGES)
    assert topsketch("diff", piped(old), piped(new), *CRAMPED).totals == RANKED

    rows = [f"s{n},1\n" for n in range(COUNT)] + [f"s{n},-1\n" for n in range(3, COUNT)]
    on, off = (piped(write(name, "key,delta\n" + "".join(rows))) for name in ("on", "off"))
    assert topsketch("top", on, "--name-memory", "0").totals == [("s0", 1), ("s1", 1), ("s2", 1)]
    assert "<unnamed " in topsketch("top", off, "--name-memory", "0", "--spell-bytes", "0").out


def test_spelling_stays_off_without_deltas_or_room_and_in_saved_sketches(topsketch):
    lines, a, b = (
        write("lines", "tea\ntea\n"),
        *(write(name, "key,delta\ntea,2\n") for name in "ab"),
    )

    assert "<unnamed " in topsketch("top", piped(lines), "--name-memory", "0").out
    assert topsketch("top", piped(a), "--memory", "170KiB").totals == [("tea", 2)]
    topsketch("build", piped(b), "-o", "saved")
    assert topsketch("top", "saved", "--spell-bytes", "0").totals == [("tea", 2)]


def test_exact_refuses_what_it_cannot_read_twice(topsketch):
    topsketch("build", write("a", "tea\n"), "-o", "saved")

    assert "saved is a snapshot" in topsketch("top", "a", "saved", "--exact").err
    assert "a.pipe is a pipe" in topsketch("diff", "a", piped("a"), "--exact").err
    assert "saved is a snapshot" in topsketch("top", "a", "--names", "saved").err
    assert topsketch("diff", write("empty", ""), "a", "--exact").totals == [("tea", 1)]
