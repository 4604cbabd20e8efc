"""`send FILE --follow`, through rotations. The reader's pauses are the cues for the writer."""

import gzip
import os
import shutil
import subprocess
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

from app.sources.files import lines
from tests.sources.test_files import append
from tests.support.needs import needed

LOG = Path("app.log")


class Killed(BaseException):
    pass


@pytest.fixture
def follow(send, capsys, monkeypatch):
    """Follows the log, runs each action once the reader is idle, and then kills it."""
    monkeypatch.setattr(lines, "_GRACE_SECONDS", 0)

    def run(*actions, flags=()):
        cues = iter([cue for action in [*actions, None] for cue in [*[None] * 6, action]])

        def pause(_):
            if (action := next(cues, Killed)) is Killed:
                raise Killed
            if action:
                action()

        monkeypatch.setattr(lines, "time", SimpleNamespace(sleep=pause))
        try:
            return send(str(LOG), "--follow", *flags).err
        except Killed:
            return capsys.readouterr().err

    return run


def shift():
    for path in sorted(Path().glob("app.log.*"), key=lambda path: -int(path.name.split(".")[2])):
        _, _, number, *packed = path.name.split(".")
        path.rename(".".join(["app.log", str(int(number) + 1), *packed]))


def rename():
    shift()
    LOG.rename("app.log.1")


def copy_and_truncate():
    shift()
    shutil.copyfile(LOG, "app.log.1")
    os.truncate(LOG, 0)


def compress():
    """The next file is likely to get this one's inode."""
    rename()
    Path("app.log.1.gz").write_bytes(gzip.compress(Path("app.log.1").read_bytes()))
    shutil.copystat("app.log.1", "app.log.1.gz")
    Path("app.log.1").unlink()


def compress_the_one_before():
    """As Kubernetes does. Unlike gzip, it gives the compressed file a new time."""
    time.sleep(0.02)
    rename()
    if (before := Path("app.log.2")).exists():
        Path("app.log.2.gz").write_bytes(gzip.compress(before.read_bytes()))
        before.unlink()


def date():
    LOG.rename(f"app-2025-01-{10 + len(list(Path().glob('app-*')))}.log")


@pytest.mark.parametrize("rotations", [1, 3])
@pytest.mark.parametrize("is_down", [False, True], ids=["running", "down"])
@pytest.mark.parametrize(
    "rotate", [rename, copy_and_truncate, compress, compress_the_one_before, date]
)
def test_every_line_counts_once_through_rotations(follow, totals, rotate, is_down, rotations):
    append("app.log.1", "key,delta\nbefore its time,1\n")
    time.sleep(0.02)
    append(LOG, "key,delta\nfirst,1\n")

    def write():
        append(LOG, "unread,1\n")
        for number in range(rotations):
            rotate()
            append(LOG, f"delta,key\n1,file {number}\n1,longer than the old file\n")
        append("app.log.json", "key,delta\nanother log,1\n")
        append("app-2.log", "key,delta\nanother log,1\n")

    said = follow() + (write() or follow()) if is_down else follow(write)

    later = {f"file {number}": 1 for number in range(rotations)}
    assert totals() == {"first": 1, "unread": 1, "longer than the old file": rotations} | later
    assert "not counted" not in said


@pytest.mark.long
@pytest.mark.parametrize("rules", ["create\ncompress", "copytruncate\ncompress\ndelaycompress"])
def test_every_line_counts_once_through_logrotate(follow, totals, rules):
    program = needed("logrotate", lambda: shutil.which("logrotate", path="/usr/sbin:/usr/bin"))
    append("rules", f"{LOG.absolute()} {{\nrotate 9\n{rules}\n}}\n")
    Path("rules").chmod(0o644)
    numbers = iter(range(8))

    def write():
        append(LOG, f"line {next(numbers)}\n")

    def rotate():
        subprocess.run([program, "--force", "--state", "state", "rules"], check=True)
        write()

    write()
    follow(write, rotate, rotate)
    for action in write, rotate, rotate, rotate:
        action()
    follow()
    assert totals() == {f"line {number}": 1 for number in range(8)}


def test_file_that_ended_before_the_last_one_was_compressed_is_still_read(follow, totals):
    append(LOG, "tea\n")
    follow()
    for line in "jam\n", "rye\n":
        append(LOG, line)
        compress_the_one_before()
    follow()
    assert totals() == {"tea": 1, "jam": 1, "rye": 1}


def test_link_to_the_file_of_the_day_misses_no_day(follow, totals):
    def begin(day):
        LOG.unlink(missing_ok=True)
        LOG.symlink_to(append(f"web-2025-01-{day}.log", f"day {day}\n"))

    begin(10)
    follow(lambda: begin(11))
    begin(12)
    begin(13)
    follow()
    assert totals() == {f"day {day}": 1 for day in range(10, 14)}


def test_half_a_line_waits_for_its_end(follow, totals):
    seen = []
    append(LOG, "key,delta\ntea,1\njam,1")
    follow(
        lambda: seen.append(totals()),
        lambda: append(LOG, '0\n"two\n'),
        lambda: seen.append(totals()),
    )
    append(LOG, 'lines",3\n')
    follow()

    assert seen == [{"tea": 1}, {"tea": 1, "jam": 10}]
    assert totals() == {"tea": 1, "jam": 10, "two\nlines": 3}


def test_half_a_line_at_a_rotation_is_reported(follow, totals):
    append(LOG, "tea\nja")
    said = follow(rename, lambda: append(LOG, "rye\n"))
    assert "rotated in the middle of line 2" in said
    assert totals() == {"tea": 1, "rye": 1}


def test_renamed_file_is_read_while_its_writer_keeps_it(follow, totals, monkeypatch):
    append(LOG, "tea\n")
    follow(
        lambda: monkeypatch.setattr(lines, "_GRACE_SECONDS", 3600),
        rename,
        lambda: append(LOG, "new\n"),
        lambda: append("app.log.1", "late\n"),
        lambda: monkeypatch.setattr(lines, "_GRACE_SECONDS", 0),
    )
    assert totals() == {"tea": 1, "late": 1, "new": 1}


def test_writer_that_keeps_its_offset_after_a_truncation_is_followed(follow, totals):
    with LOG.open("wb", buffering=0) as writer:
        writer.write(b"tea\n" * 3)
        follow(copy_and_truncate, lambda: writer.write(b"jam\n"))
        writer.write(b"rye\n")
        follow(copy_and_truncate, lambda: writer.write(b"oat\n"))
    assert totals() == {"tea": 3, "jam": 1, "rye": 1, "oat": 1}


def test_header_alone_does_not_pass_for_the_next_file(follow, totals):
    append(LOG, "key,delta\ntea,1\n")
    follow(copy_and_truncate, lambda: append(LOG, "key,delta\n"))
    append(LOG, "jam,1\n")
    copy_and_truncate()
    append(LOG, "key,delta\nrye,1\n")
    follow()
    assert totals() == {"tea": 1, "jam": 1, "rye": 1}


def test_files_with_the_same_lines_are_told_apart(follow, totals):
    append(LOG, "tea\n" * 3)
    follow()
    rename()
    append(LOG, "tea\n" * 5)
    follow(lambda: os.truncate(LOG, 0), lambda: append(LOG, "tea\n" * 5))
    assert totals() == {"tea": 13}


@pytest.mark.parametrize("lose", [lambda: os.truncate(LOG, 0), LOG.unlink], ids=["cut", "deleted"])
def test_file_lost_while_down_is_reported_and_the_new_one_read(follow, totals, lose):
    append(LOG, "tea\n")
    follow()
    lose()
    append(LOG, "jam\nrye\n")

    assert "anything after its line 1 is not counted" in follow()
    assert totals() == {"tea": 1, "jam": 1, "rye": 1}


def test_copy_that_lacks_the_last_lines_read_is_not_counted_again(follow, totals):
    append(LOG, "tea\n" * 2000)
    follow(
        lambda: shutil.copyfile(LOG, "app.log.1"),
        lambda: append(LOG, "late\n"),
        lambda: (os.utime("app.log.1"), os.truncate(LOG, 0)),
        lambda: append(LOG, "jam\n"),
    )
    assert totals() == {"tea": 2000, "late": 1, "jam": 1}


def test_file_replaced_by_a_longer_copy_of_itself_is_read_on(follow, totals):
    append(LOG, "tea\n")
    follow(lambda: Path(append("upload", "tea\njam\n")).replace(LOG))
    assert totals() == {"tea": 1, "jam": 1}


def test_edited_file_is_not_taken_for_a_new_one(follow, totals):
    append(LOG, "tea\n" * 2000 + "jam\n")
    said = follow(lambda: Path(append("edit", "tea\n" * 2000 + "rye\n")).replace(LOG))
    assert "has been replaced or changed" in said
    assert totals() == {"tea": 2000, "jam": 1}


def test_same_path_on_another_host_is_refused(follow, totals, monkeypatch):
    append(LOG, "tea\n")
    follow()
    LOG.write_text("jam\n")
    monkeypatch.setattr(lines, "HOST", "another")

    assert "give it another --source" in follow()
    assert totals() == {"tea": 1}


def test_missing_file_is_waited_for(follow, totals):
    assert "waiting for app.log" in follow(lambda: append(LOG, "tea\n"))
    assert totals() == {"tea": 1}


def test_follower_goes_on_from_the_position_of_a_restored_sketch(follow, topsketch, name, totals):
    def restore():
        assert topsketch("restore", "backup", "--replace").status == 0
        assert totals() == {"tea": 1}
        append(LOG, "rye\n")

    append(LOG, "tea\n")
    follow(
        lambda: topsketch("backup", name, "-o", "backup"),
        lambda: (rename(), append(LOG, "jam\n")),
        restore,
    )
    assert totals() == {"tea": 1, "jam": 1, "rye": 1}


@pytest.mark.parametrize("is_replaced", [False, True])
def test_follower_stops_when_its_sketch_is_deleted(follow, client, name, is_replaced):
    def delete():
        client.delete(name)
        if is_replaced:
            client.create(name, key_type="text")
        append(LOG, "jam\n")

    append(LOG, "tea\n")
    assert ("no longer knows the source" if is_replaced else "has been deleted") in follow(delete)


def test_reason_for_stopping_is_noted_on_the_source(follow, client, name):
    append(LOG, "key,delta\ntea,1\n")
    follow(lambda: append(LOG, "jam,x\n"))
    assert client.sources(name)[0].note.startswith("stopped: app.log: line 3: delta")
