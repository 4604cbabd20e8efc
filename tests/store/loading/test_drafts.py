"""A checkpoint shares parts with the one before it, which a failover may have put back."""

from types import SimpleNamespace

import pytest

from app.store.loading.state import State
from app.store.loading.verification import Entry
from app.store.redis.formats import Kind, Manifest, Mark
from app.store.values import Spec
from sketch.settings import Settings
from sketch.updates.batch import Batch

SPEC = Spec(Settings(k=4, grouped=True))


@pytest.mark.parametrize("reloaded", [False, True])
def test_changes_in_a_checkpoint_that_was_lost_are_saved_again(reloaded):
    blobs = {}

    def opened(manifest):
        return State.restore(SPEC, manifest, {n: blobs[b] for n, b in manifest.panes.items()})

    def fold(state, seq, group, old):
        batch = Batch.encode(SPEC.settings, [7], groups=[group])
        entry = Entry(Mark(seq, seq, f"link {seq}"), Kind.BATCH, batch.to_bytes(), None)
        state.apply(state.cursors[0], [entry])
        draft = state.draft(old)
        blobs.update(draft.uploads)
        state.prune([SimpleNamespace(base_seq=seq)])
        return draft.manifest

    empty = Manifest("empty", Mark(0, 0, "link 0"), {}, None)
    state = opened(empty)
    kept = fold(state, 1, "a", empty)
    lost = fold(state, 2, "a", kept)  # The new primary has its entry, but not this checkpoint.
    after = fold(opened(lost) if reloaded else state, 3, "b", kept)

    totals = {group: top.total for group, top in opened(after).sketch.groups().items()}
    assert len(after.panes) == 2 and totals == {"a": 2, "b": 1}
