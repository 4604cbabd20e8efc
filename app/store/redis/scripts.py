"""The Lua scripts, each one atomic step in Redis."""

import hashlib
from importlib.resources import files


class Script:
    """A script that Redis refuses whole, before it starts, when it could not take a write.

    Even those that only read count as writers, so that a replica's stale copy never answers.
    `when_full` ones run although memory is full: they are how memory gets freed.
    """

    def __init__(self, *names: str, when_full: bool = False) -> None:
        shebang = "#!lua flags=allow-oom" if when_full else "#!lua"
        parts = [(files(__package__) / "lua" / f"{name}.lua").read_text("utf-8") for name in names]
        self.source = "\n".join([shebang, *parts]).encode()
        self.sha = hashlib.sha1(self.source, usedforsecurity=False).hexdigest()


PROBE = Script("probe")
RESERVE = Script("swap")
SWAP = Script("swap", when_full=True)

FOUND = Script("prelude", "found")
LOOK = Script("prelude", "look", when_full=True)
APPEND = Script("prelude", "append")
STAGE_WRITE = Script("prelude", "stage")
STAGE_CHECKPOINT = Script("prelude", "stage", when_full=True)
DISCARD = Script("prelude", "discard", when_full=True)
LEASE = Script("prelude", "lease", when_full=True)
PUBLISH = Script("prelude", "publish", when_full=True)
TIDY = Script("prelude", "tidy", when_full=True)
CONDEMN = Script("prelude", "condemn", when_full=True)
