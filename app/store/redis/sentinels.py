"""Asking Redis Sentinel which server is the primary.

redis-py's Sentinel client believes the first that answers, even one that has missed a failover
(test_sentinel_that_missed_the_failover_is_overruled).
"""

import asyncio
from typing import NamedTuple

from app.store.redis.node import BROKEN, LoginError, Node, NotSentError
from app.store.redis.refusals import code
from app.store.redis.url import Address


class Primary(NamedTuple):
    epoch: int  # Each failover raises it.
    host: str
    port: int


class Sentinels:
    """Asks all at once, and believes the one that knows of the latest failover."""

    def __init__(self, address: Address, timeout: float) -> None:
        self.nodes = [Node(options) for options in address.sentinels]
        self._name = address.name
        self._timeout = timeout
        self._latest: Primary | None = None

    async def primary(self) -> Primary:
        answers = await asyncio.gather(*map(self._ask, self.nodes))
        known = [answer for answer in answers if isinstance(answer, Primary)]
        # A minority may be behind. A majority that is behind was set up anew, and counts from 0.
        if self._latest and 2 * len(known) <= len(answers):
            known.append(self._latest)
        if not known:
            causes = "; ".join(dict.fromkeys(map(str, answers)))
            raise NotSentError(f"no Sentinel names the Redis primary: {causes}")
        self._latest = max(known, key=lambda primary: primary.epoch)
        return self._latest

    async def _ask(self, node: Node) -> Primary | str:
        """One Sentinel's answer, or why it gave none."""
        # During a failover only the second command gives the new address.
        questions = [("SENTINEL", q, self._name) for q in ("MASTER", "GET-MASTER-ADDR-BY-NAME")]
        try:
            async with asyncio.timeout(self._timeout):
                state, found = await node.exchange(questions)
        except LoginError:
            return "the URL's sentinel_password or sentinel_username is missing or wrong"
        except BROKEN as error:
            return str(error) if isinstance(error, NotSentError) else "it does not answer"
        if found is None:
            return "it watches no primary of the name in the URL"
        if code(state) or code(found):
            return "the server is no Sentinel, or its user may not run SENTINEL"
        epoch = state[state.index(b"config-epoch") + 1]
        return Primary(int(epoch), found[0].decode(), int(found[1]))
