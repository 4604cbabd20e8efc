"""`topsketch serve`: the process that holds the port, the embedded server and the workers."""

import errno
import ipaddress
import logging
import socket
import time
from contextlib import ExitStack
from typing import Any

from app import logs
from app.config import Config, ConfigError
from app.server.supervisor import Supervisor, stop_signals
from app.server.valkey import EmbeddedServer

# The workers of a service that was just killed take a moment to let go of the port.
_PORT_PATIENCE_SECONDS = 1.5

log = logging.getLogger(__name__)


def serve(**flags: Any) -> None:
    """Run the service until SIGINT or SIGTERM. Flags that are not `None` win over variables."""
    config = Config.load(**flags)
    family, address = _resolve(config)
    exposed = not ipaddress.ip_address(address[0]).is_loopback and not config.has_tokens
    if exposed and not config.allow_anonymous:
        raise ConfigError(
            f"on {config.host}, other machines could read and change every sketch; set "
            "TOPSKETCH_WRITE_TOKEN, or pass --allow-anonymous if the network is trusted."
        )
    logs.configure(config)
    if exposed:
        log.warning("no token is set: whoever reaches the port can read and change every sketch")
    with ExitStack() as stack:
        stop = stack.enter_context(stop_signals())
        url = config.redis_url or stack.enter_context(EmbeddedServer(config.data_dir))
        listener = stack.enter_context(_listen(config, family, address))
        home = _home(listener)
        supervisor = Supervisor(config.model_copy(update={"redis_url": url}), listener)
        supervisor.run(stop, on_ready=lambda: _greet(config, home))
    log.info("stopped")


def _resolve(config: Config) -> tuple[socket.AddressFamily, tuple[Any, ...]]:
    try:
        found = socket.getaddrinfo(config.host, config.port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        raise ConfigError(
            f"host {config.host!r} does not resolve; give --host an address of this machine, "
            "with no port."
        ) from None
    family, *_, address = min(found, key=lambda entry: entry[0])  # IPv4 first
    return family, address


def _listen(
    config: Config, family: socket.AddressFamily, address: tuple[Any, ...]
) -> socket.socket:
    deadline = time.monotonic() + _PORT_PATIENCE_SECONDS
    while True:
        try:
            return socket.create_server(address, family=family, backlog=2048)
        except OSError as error:
            if error.errno != errno.EADDRINUSE:
                raise ConfigError(
                    f"cannot listen on {config.host} port {config.port}: {error.strerror}; "
                    "choose another --host or --port."
                ) from None
            if time.monotonic() > deadline:
                raise ConfigError(
                    f"port {config.port} of {config.host} is in use; "
                    "stop what listens there or choose another --port."
                ) from None
        time.sleep(0.05)


def _home(listener: socket.socket) -> str:
    host, port, *_ = listener.getsockname()
    if ipaddress.ip_address(host).is_unspecified:
        host = "::1" if ":" in host else "127.0.0.1"
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def _greet(config: Config, home: str) -> None:
    log.info("serving", extra={"url": home, "workers": config.workers})
    data = "Redis" if config.redis_url else config.data_dir
    print(f"topsketch is serving {home} (API at /docs, data in {data}). Ctrl-C stops.", flush=True)
