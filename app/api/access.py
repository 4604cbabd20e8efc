"""Who may read and who may write."""

import hashlib
import hmac
import ipaddress
import socket
from enum import Enum
from functools import lru_cache
from urllib.parse import urlsplit

from app.api.problems import Problem
from app.config import Config

Headers = dict[bytes, bytes]


class Role(Enum):
    READ = "read"
    WRITE = "write"


class Access:
    """With any token set, every read and write needs one. With none, browsers are kept out."""

    def __init__(self, config: Config) -> None:
        self._has_tokens = config.has_tokens
        self._read = _digest(config.read_token.encode()) if config.read_token else b""
        self._write = _digest(config.write_token.encode()) if config.write_token else b""
        names = [*config.allowed_hosts.split(","), config.host, socket.gethostname(), "localhost"]
        self._hosts = frozenset(_hostname(name.strip()) for name in names) - {""}

    def check(self, role: Role, headers: Headers) -> None:
        if self._has_tokens:
            self._check_token(role, headers.get(b"authorization", b""))
        else:
            self._check_site(headers)

    def _check_token(self, role: Role, authorization: bytes) -> None:
        scheme, _, token = authorization.partition(b" ")
        # Digests have one length, so the time taken tells nothing of a token's.
        given = _digest(token.strip())
        writes = hmac.compare_digest(given, self._write)
        reads = hmac.compare_digest(given, self._read)
        if scheme.lower() != b"bearer" or not (reads or writes):
            cause = "the token is not one of this service's" if token else "a token is needed"
            raise Problem(
                401,
                f"{cause}; send the header `Authorization: Bearer TOKEN`.",
                {"www-authenticate": 'Bearer realm="topsketch"'},
            )
        if role is Role.WRITE and not writes:
            raise Problem(403, "this token only reads; send the one in TOPSKETCH_WRITE_TOKEN.")

    def _check_site(self, headers: Headers) -> None:
        """A page elsewhere can aim a browser here, by this address or by a name that it rebinds."""
        host = headers.get(b"host", b"localhost")
        if not _is_ours(host, self._hosts):
            raise Problem(
                403,
                f"a service with no token does not answer to Host {host.decode('latin-1')!r:.80}; "
                "add the name to TOPSKETCH_ALLOWED_HOSTS, or set a token.",
            )
        origin = headers.get(b"origin")
        foreign = origin is not None and origin.partition(b"://")[2].lower() != host.lower()
        if foreign or headers.get(b"sec-fetch-site", b"none") not in (b"none", b"same-origin"):
            raise Problem(
                403,
                "the request comes from a page on another origin, which a service with no token "
                "refuses; open this service's own address.",
            )


def _digest(token: bytes) -> bytes:
    return hashlib.sha256(token).digest()


def _hostname(host: str) -> str:
    try:
        return (urlsplit(f"//{host}").hostname or "").removesuffix(".")
    except ValueError:
        return ""


@lru_cache(maxsize=64)
def _is_ours(host: bytes, names: frozenset[str]) -> bool:
    """An address cannot be rebound, and neither can a name under `localhost`."""
    name = _hostname(host.decode("latin-1"))
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return name in names or name.endswith(".localhost")
    return True
