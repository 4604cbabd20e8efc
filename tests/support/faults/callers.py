"""Faults in the life of the Python client and of the command."""

import itertools
import json
import re
import subprocess
import sys
from contextlib import suppress

from sketch.client import Client
from tests.support.faults.deployments import Deployment, ThreeServices
from tests.support.faults.ledger import SETTINGS, random_updates, sketch_of
from tests.support.proxy import Proxy
from tests.support.service import COMMAND, PATIENCE, environment

# A program of its own, because a process with threads must not fork.
_FORKING = """
import json, os, sys
from sketch.client import Client

def write(updates):
    for count in range(1, 6):
        part = {name: [values.pop() for _ in range(count)] for name, values in updates.items()}
        assert client.update("plain", **part).accepted == count

client = Client(sys.argv[1], trust_env=False)
before, parent, *children = json.load(sys.stdin)
write(before)
for updates in children:
    if not os.fork():
        write(updates)
        os._exit(0)
write(parent)
assert not any(os.wait()[1] for _ in children)
"""


def fork_client(deployment: Deployment) -> None:
    """A client used before and after a fork"""
    shares = [random_updates(deployment.rng, 15) for _ in range(4)]
    command = [sys.executable, "-c", _FORKING, deployment.service.url]
    subprocess.run(command, input=json.dumps(shares), text=True, timeout=PATIENCE, check=True)
    for updates in shares:
        deployment.ledger.add("plain", updates)


def retry_delete(deployment: Deployment) -> None:
    """A `DELETE` retried after the sketch was created again"""
    updates = random_updates(deployment.rng, 50)
    with (
        Proxy(deployment.service.port) as proxy,
        Client(proxy.url, trust_env=False) as flaky,
        Client(deployment.service.url, trust_env=False) as other,
    ):

        def create_again(_: bytes) -> None:
            if "reborn" in [sketch.name for sketch in other.list()]:  # The DELETE got a 503.
                other.delete("reborn")
            other.create("reborn", **SETTINGS)
            other.update("reborn", **updates)

        other.create("reborn", **SETTINGS)
        proxy.cut_next(b"DELETE ", then=create_again)
        flaky.delete("reborn")
        assert other.snapshot("reborn") == sketch_of(updates)


def interrupt_send(deployment: ThreeServices) -> None:
    """`send` interrupted among the parts of a block that got a 413"""
    updates, file = random_updates(deployment.rng, 8000), deployment.folder / "updates.csv"
    rows = [f"{key},{delta}" for key, delta in zip(*updates.values(), strict=True)]
    file.write_text("\n".join(["key,delta", *rows]))
    posts, last, landed = itertools.count(), deployment.rng.integers(3, 9), False

    def interrupt(reply: bytes) -> None:
        nonlocal landed
        landed = reply.startswith(b"HTTP/1.1 200")
        # The second signal does not wait for the block. SIGINT is ignored in a background job.
        while send.poll() is None:
            send.terminate()
            with suppress(subprocess.TimeoutExpired):
                send.wait(1)

    with Proxy(deployment.brief.port) as proxy:
        proxy.cuts = lambda data: data.startswith(b"POST ") and next(posts) == last
        proxy.on_loss = interrupt
        command = [*COMMAND, "send", file, "--name", "plain", "--url", proxy.url]
        with subprocess.Popen(command, env=_direct(), stderr=subprocess.PIPE, text=True) as send:
            report = send.stderr.read()
    counts = re.search(r"interrupted; committed (\d+) .* the next (\d+)", report.replace(",", ""))
    assert counts, report
    deployment.ledger.add("plain", updates, first=int(counts[1]) + landed * int(counts[2]))


def _direct() -> dict[str, str]:
    return environment({"no_proxy": "127.0.0.1"})
