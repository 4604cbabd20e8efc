"""What a Redis URL says: one server, a node of a cluster, or the Sentinels that know a primary."""

import contextlib
from dataclasses import dataclass
from typing import Any
from urllib.parse import SplitResult, unquote, urlsplit

from redis import exceptions
from redis.asyncio.connection import parse_url

from app.store.redis.node import Node

Options = dict[str, Any]

_SENTINEL_PORT = 26379


@dataclass(frozen=True, repr=False)  # It holds passwords.
class Address:
    """How to connect to Redis. With `sentinels`, they give the address of the primary `name`."""

    options: Options
    sentinels: tuple[Options, ...] = ()
    name: str = ""


def check_url(url: str) -> Address:
    """Read a Redis URL. The `ValueError` quotes none of a bad one."""
    sentinel = "sentinel" in url.partition(":")[0]
    with contextlib.suppress(ValueError, TypeError, exceptions.RedisError):
        # urlsplit refuses a list of IPv6 addresses, so their brackets are escaped for now.
        parts = urlsplit(url.replace("[", "%5B").replace("]", "%5D") if sentinel else url)
        # An unescaped password would end up in the host name, and so in messages.
        if parts.scheme == "unix" or "@" not in parts.path + parts.query + parts.fragment:
            address = _sentinels(parts) if sentinel else Address(_options(url))
            Node(address.options)  # This refuses an option that redis-py does not know.
            return address
    forms = (
        "redis+sentinel://[[user]:password@]host[:port][,host[:port]…]/primary-name[/db] or "
        "rediss+sentinel://… for TLS"
        if sentinel
        else "redis://[[user]:password@]host[:port][/db], rediss://… for TLS or unix:///path"
    )
    raise ValueError(
        f"the Redis URL cannot be read; write {forms}, and percent-encode the password."
    )


def _options(url: str) -> Options:
    # Before version 6, redis-py takes a trusted certificate whatever host it was made for.
    checks = {"ssl_check_hostname": True} if url.startswith("rediss:") else {}
    options: Options = checks | dict(parse_url(url))
    if options.get("ssl_cert_reqs") == "none":
        options["ssl_check_hostname"] = False
    return options


def _sentinels(parts: SplitResult) -> Address:
    scheme = parts.scheme.removesuffix("+sentinel")
    login, _, hosts = parts.netloc.rpartition("@")
    name, _, db = parts.path.removeprefix("/").partition("/")
    if scheme not in ("redis", "rediss") or not name or (db and not db.isdigit()):
        raise ValueError
    options = _options(f"{scheme}://{login}@/{db}?{parts.query}")
    own = {key: options.pop(f"sentinel_{key}", None) for key in ("username", "password")}
    shared = options | own | {"db": 0}
    places = [urlsplit(f"//{unquote(host)}") for host in hosts.split(",")]
    if not all(place.hostname for place in places):
        raise ValueError
    sentinels = [shared | {"host": p.hostname, "port": p.port or _SENTINEL_PORT} for p in places]
    return Address(options, tuple(sentinels), unquote(name))
