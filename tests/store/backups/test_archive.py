"""The file: what is not whole and sound is refused, and leaves nothing behind."""

from pathlib import Path

import pytest

from app.store import Receipt
from app.store.backups.archive import Frame, Kind, Reader
from app.store.backups.sections import PaneSection, RecordsSection, ShardSection, SketchSection
from app.store.errors import BackupError
from sketch import Sketch
from tests.store import golden
from tests.store.backups.files import back_up, file_of, frames_of, restore
from tests.store.steps import SPEC, held, local, send
from tests.store.test_golden import load

pytestmark = pytest.mark.anyio

GOLDEN = Path(__file__).parents[2] / "golden" / "backup-v1.tsb"
FRAMES = [Frame(Kind.SKETCH, b"one"), Frame(Kind.DATA, b"two"), Frame(Kind.END)]
SMALL = file_of(FRAMES)


def test_frames_arrive_in_pieces_of_any_size():
    reader = Reader()
    assert [frame for byte in SMALL for frame in reader.read(bytes([byte]))] == FRAMES
    reader.finish()


def test_any_cut_or_flipped_bit_is_refused():
    for at in range(len(SMALL)):
        with pytest.raises(BackupError, match=f"cut short at byte {at}"):
            frames_of(SMALL[:at])
        for bit in range(8):
            with pytest.raises(BackupError):
                frames_of(SMALL[:at] + bytes([SMALL[at] ^ 1 << bit]) + SMALL[at + 1 :])


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (SMALL[:36] + SMALL[60:], "checksum after byte 36"),
        (SMALL + SMALL, "past its end"),
        (SMALL[:8] + b"\2" + SMALL[9:], "version 2.*upgrade"),
        (b"key,delta\n", "not a topsketch back-up"),
        (file_of([Frame(Kind.FAILURE, b"Redis is down.")]), "could not finish.*Redis is down"),
    ],
)
def test_refusal_names_its_cause(data, words):
    with pytest.raises(BackupError, match=words):
        frames_of(data)


async def test_sound_frames_with_unsound_contents_change_nothing(server, store):
    def pane(data, index=0):
        return [PaneSection(index, len(data)).frame(), Frame(Kind.DATA, data)]

    sketch, shard = SketchSection("s", SPEC.as_dict()).frame(), ShardSection(1, None).frame()
    days, good = SketchSection("s", golden.DAYS.as_dict()).frame(), local((1, 1)).to_bytes()
    for frames, words in [
        ([shard], "out of order"),
        ([sketch], "lacks a shard"),
        ([sketch, shard, sketch, shard], "twice"),
        ([SketchSection("s", {"k": 0}).frame()], "refused: k"),
        ([SketchSection("s", {"memory": 2**31}).frame()], "TOPSKETCH_MAX_SKETCH_BYTES"),
        ([sketch, Frame(Kind.SHARD, b"{")], "malformed"),
        ([sketch, ShardSection(-1, None).frame()], "updates"),
        ([sketch, shard, *pane(good, 1)], "outside its window"),
        ([sketch, shard, *pane(good), *pane(good)], "repeated"),
        ([sketch, shard, *pane(good)[:1]], "size"),
        ([sketch, shard, *pane(good[:-1])], "checksum"),
        ([sketch, shard, *pane(Sketch(k=3).to_bytes())], "malformed"),
        ([sketch, shard, RecordsSection(1, {"a b": "c 1 0"}).frame()], "records"),
        ([days, ShardSection(0, 10**6).frame()], "future"),
        ([days, ShardSection(0, 5).frame(), *pane(b"junk", 5)], "malformed"),
    ]:
        with pytest.raises(BackupError, match=words):
            await restore(store, file_of([*frames, Frame(Kind.END)]))
        assert await store.names() == []
        assert server.client.keys("*:s:*") == []


async def check_golden(store):
    assert {name: await held(store, name) for name in await store.names()} == golden.expected()
    assert (await store.describe("words")).spec == golden.WORDS
    again = await send(store, ["tea", "café"], [5, -2], name="words", key="first")
    assert again == Receipt(2, replayed=True)


async def test_golden_back_up_is_restored(store):
    assert await restore(store, GOLDEN.read_bytes()) == ["days", "words"]
    await check_golden(store)
    assert (await store.sources("words"))[golden.MOVE.source].position == golden.MOVE.end


async def test_what_version_1_stored_is_backed_up_with_its_records(server, worker):
    load(server, 1)
    data = await back_up(await worker(idempotency_seconds=10**10))  # Its records are old.
    server.client.flushall()
    await restore(store := await worker(), data)
    await check_golden(store)
