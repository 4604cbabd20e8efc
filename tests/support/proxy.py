"""A TCP relay on the loopback address that can lose replies, go silent, and speak TLS."""

import asyncio
import ssl
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Self


class Proxy:
    """Relays each new connection to the port `target`, as a host name or a load balancer would.

    Where `cuts(request bytes)` is true, they arrive but the reply does not. `on_loss` is given
    the start of that reply, and the proxy is silent until it returns.
    """

    def __init__(self, target: int, tls: ssl.SSLContext | None = None) -> None:
        self.cuts: Callable[[bytes], bool] = lambda _: False
        self.on_loss: Callable[[bytes], None] = lambda _: None
        self.replies_lost = 0
        self.target = target
        self._era = 0
        self._tls = tls
        self._listening = threading.Event()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._serve()))

    def __enter__(self) -> Self:
        self._thread.start()
        self._listening.wait()
        return self

    def __exit__(self, *_: object) -> None:
        self._loop.call_soon_threadsafe(self._closing.set)
        self._thread.join()

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self.port}"

    def cut_next(self, containing: bytes, then: Callable[[bytes], None] = lambda _: None) -> None:
        """Lose the reply to the next request that holds these bytes."""

        def once(data: bytes) -> bool:
            if containing in data:
                self.cuts = lambda _: False
            return containing in data

        self.cuts, self.on_loss = once, then

    def sever(self) -> None:
        """Reset the present connections."""
        self._loop.call_soon_threadsafe(self._abort)

    def strand(self) -> None:
        """Drop all that the present connections carry, and tell neither end, as a firewall does."""
        self._era += 1

    async def _serve(self) -> None:
        self._loop, self._closing = asyncio.get_running_loop(), asyncio.Event()
        self._writers: set[asyncio.StreamWriter] = set()
        server = await asyncio.start_server(self._relay, "127.0.0.1", 0, ssl=self._tls, limit=2**20)
        self.port = server.sockets[0].getsockname()[1]
        self._listening.set()
        await self._closing.wait()
        server.close()
        while others := asyncio.all_tasks() - {asyncio.current_task()}:
            self._abort()
            await asyncio.wait(others, timeout=0.05)

    def _abort(self) -> None:
        for writer in self._writers:
            writer.transport.abort()

    async def _relay(self, client: asyncio.StreamReader, to_client: asyncio.StreamWriter) -> None:
        writers, doomed, era = [to_client], False, self._era

        async def pump(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            nonlocal doomed
            with suppress(OSError):
                while (data := await reader.read(2**20)) and not writer.is_closing():
                    if era != self._era:
                        continue
                    if reader is client:
                        doomed = doomed or self.cuts(data)
                    elif doomed:
                        self.replies_lost += 1
                        self.on_loss(data)
                        break
                    writer.write(data)
                    await writer.drain()
            for end in writers:
                end.close()

        self._writers.add(to_client)
        with suppress(OSError):
            server, to_server = await asyncio.open_connection("127.0.0.1", self.target)
            writers.append(to_server)
            self._writers.add(to_server)
            await asyncio.gather(pump(client, to_server), pump(server, to_client))
        for writer in writers:
            writer.transport.abort()
            self._writers.discard(writer)
