"""Faults of time: wrong clocks, and retries that come late."""

import json
import time
import uuid
from contextlib import suppress

from sketch.client import Client, ClientError
from tests.support.faults.deployments import BRIEF_SECONDS, ThreeServices
from tests.support.faults.ledger import random_updates
from tests.support.faults.writers import Write
from tests.support.proxy import Proxy

# By then a round of upkeep has dropped the keys that the brief service promised to keep.
_FORGETTING_SECONDS = BRIEF_SECONDS + 1.5


def write_by_fast_clock(deployment: ThreeServices) -> None:
    """The writers sent to a service whose clock is 2 h fast"""
    for service in deployment.fast, deployment.service:
        deployment.front.target = service.port
        deployment.front.sever()
        deployment.writers.await_progress(12)


def step_redis_clock(deployment: ThreeServices) -> None:
    """Redis's clock stepped by 5 min either way, and back"""
    deployment.aim()
    for seconds in deployment.rng.choice([-300, 300]), 0:
        deployment.redis_clock.set(seconds)
        deployment.writers.await_progress(12)


def outwait_neighbour(deployment: ThreeServices) -> None:
    """A retry later than another service's `IDEMPOTENCY_SECONDS`"""
    updates = random_updates(deployment.rng, 50)
    write = Write("plain", "updates", uuid.uuid4().hex, json.dumps(updates).encode())
    deployment.writers.insist(lambda: write.send(deployment.service.http))
    time.sleep(_FORGETTING_SECONDS)
    deployment.writers.insist(lambda: write.send(deployment.brief.http))
    deployment.ledger.add("plain", updates)


def outwait_key(deployment: ThreeServices) -> None:
    """A network silent for longer than the idempotency key lasts"""
    updates, landed = random_updates(deployment.rng, 50), False

    def fall_silent(reply: bytes) -> None:
        nonlocal landed
        landed = reply.startswith(b"HTTP/1.1 200")
        time.sleep(_FORGETTING_SECONDS)

    with Proxy(deployment.brief.port) as proxy, Client(proxy.url, trust_env=False) as client:
        proxy.cut_next(b"POST ", then=fall_silent)
        with suppress(ClientError):  # It may say that it does not know.
            client.update("plain", **updates)
            landed = True
        assert proxy.replies_lost
    if landed:
        deployment.ledger.add("plain", updates)
