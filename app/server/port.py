"""The socket that the service listens on, which all its workers share."""

import errno
import ipaddress
import socket
import time

from app.config import Config, ConfigError

# The workers of a service that was just killed take a moment to let go of the port.
_PATIENCE_SECONDS = 1.5


class Port:
    def __init__(self, config: Config) -> None:
        self._host, self._number = config.host, config.port
        try:
            found = socket.getaddrinfo(self._host, self._number, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError):
            raise ConfigError(
                f"host {self._host!r} does not resolve; give --host an address of this machine, "
                "with no port."
            ) from None
        entry = min(found, key=lambda entry: entry[0])  # IPv4 first
        self._family, self._address = entry[0], entry[4]

    @property
    def is_loopback(self) -> bool:
        return ipaddress.ip_address(self._address[0]).is_loopback

    def listen(self) -> socket.socket:
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while True:
            try:
                return socket.create_server(self._address, family=self._family, backlog=2048)
            except OSError as error:
                if error.errno != errno.EADDRINUSE:
                    raise ConfigError(
                        f"cannot listen on {self._host} port {self._number}: {error.strerror}; "
                        "choose another --host or --port."
                    ) from None
                if time.monotonic() > deadline:
                    raise ConfigError(
                        f"port {self._number} of {self._host} is in use; "
                        "stop what listens there or choose another --port."
                    ) from None
            time.sleep(0.05)


def local_url(listener: socket.socket) -> str:
    """Where this machine reaches `listener`."""
    host, port, *_ = listener.getsockname()
    if ipaddress.ip_address(host).is_unspecified:
        host = "::1" if ":" in host else "127.0.0.1"
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
