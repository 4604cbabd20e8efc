"""Short, stable names for what a source reads, to be stored in its position."""

import hashlib
import socket

import msgspec


def digest(*parts: object) -> str:
    """A short name for some JSON values. It is stored, so it must never change."""
    return hashlib.sha256(msgspec.json.encode(parts)).hexdigest()[:12]


def machine_if_local(host: str | None) -> str:
    """This machine's name if `host` is loopback or a Unix socket, and otherwise nothing.

    Such an address means another server on each machine, so it identifies none by itself.
    """
    is_local = host in ("127.0.0.1", "localhost", "::1") or (host or "").startswith(("/", "@"))
    return socket.gethostname() if is_local else ""
