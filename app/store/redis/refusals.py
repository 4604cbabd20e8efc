"""Redis's error replies, in words that say what to do."""

from redis import exceptions

_CAUSES = {
    "BUSY": "Redis is busy with a long script; let it finish, or end it with SCRIPT KILL",
    "CLUSTERDOWN": "the Redis cluster is down",
    "MASTERDOWN": "Redis is a replica that has lost its primary; the URL must name a primary",
    "MISCONF": "Redis cannot write to its disk",
    "NOPERM": "the Redis user may not run a command that topsketch needs",
    "NOREPLICAS": "Redis has too few replicas to accept writes",
    "OOM": "Redis is out of memory; raise its maxmemory or delete a sketch",
    "READONLY": "Redis is read-only; the URL must name a primary",
}
# redis-py takes an error's code off its text when it has a class for it, which varies by release.
_CODES = {
    exceptions.AskError: "ASK",
    exceptions.ClusterDownError: "CLUSTERDOWN",
    exceptions.MasterDownError: "MASTERDOWN",
    exceptions.MovedError: "MOVED",
    exceptions.NoPermissionError: "NOPERM",
    exceptions.NoScriptError: "NOSCRIPT",
    exceptions.OutOfMemoryError: "OOM",
    exceptions.ReadOnlyError: "READONLY",
    exceptions.TryAgainError: "TRYAGAIN",
}


def code(reply: object) -> str | None:
    """The word in capitals that begins an error reply; `None` for any other reply."""
    if not isinstance(reply, exceptions.ResponseError):
        return None
    word = _CODES.get(type(reply)) or str(reply).partition(" ")[0]
    return word if word.isupper() else "ERR"


def cause(error: exceptions.ResponseError) -> str:
    # An older Redis knows neither our scripts' flags nor some commands, and says only ERR.
    who = "Redis, which must be version 7 or later," if code(error) == "ERR" else "Redis"
    return _CAUSES.get(code(error) or "", f"{who} refused a command: {error!s:.200}")
