"""The Lua scripts, each one atomic step in Redis."""

import hashlib
from importlib.resources import files

# No flag says "a primary, whether or not it takes writes". Without flags, Redis judges each command
# by itself, so a write that changes nothing finds out a replica, whose copy may be stale.
_PRIMARY_ONLY = """\
local refusal = redis.pcall('HDEL', KEYS[1], '')
if type(refusal) == 'table' and refusal.err:find('^READONLY') then return refusal end"""


class Script:
    """A script that Redis refuses whole, before it starts, when it could not take a write.

    `when_full` ones run although memory is full: they are how memory gets freed. One that
    `only_reads` runs on any primary, even one that takes no writes, but never on a replica.
    """

    def __init__(self, *names: str, when_full: bool = False, only_reads: bool = False) -> None:
        opening = "#!lua flags=allow-oom" if when_full else "#!lua"
        opening = _PRIMARY_ONLY if only_reads else opening
        parts = [(files(__package__) / "lua" / f"{name}.lua").read_text("utf-8") for name in names]
        self.source = "\n".join([opening, *parts]).encode()
        self.sha = hashlib.sha1(self.source, usedforsecurity=False).hexdigest()


PROBE = Script("probe")
RESERVE = Script("swap")
SWAP = Script("swap", when_full=True)

CREATE = Script("prelude", "create")
LOOK = Script("prelude", "look", only_reads=True)
CUT = Script("prelude", "cut", only_reads=True)
RESTORE = Script("prelude", "restore")
APPEND = Script("prelude", "append")
STAGE_WRITE = Script("prelude", "stage")
STAGE_CHECKPOINT = Script("prelude", "stage", when_full=True)
DISCARD = Script("prelude", "discard", when_full=True)
LEASE = Script("prelude", "lease", when_full=True)
PUBLISH = Script("prelude", "publish", when_full=True)
TIDY = Script("prelude", "tidy", when_full=True)
MARK_DAMAGED = Script("prelude", "mark_damaged", when_full=True)
