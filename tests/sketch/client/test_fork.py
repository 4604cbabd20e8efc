"""A client that was used before a fork serves the parent and every child."""

import subprocess
import sys

import pytest

from tests.sketch.client.fixtures import WRITE_TOKEN

# In a process of its own, because pytest's has threads. Each process asks about its own sketch.
PROGRAM = """
import asyncio, os, sys, httpx
from sketch.client import AsyncClient, Client

url, token, name, kind = sys.argv[1:]
options = {"token": token, "trust_env": False, "retries": 0, "timeout": 20}
if kind == "own transport":
    options["transport"] = httpx.HTTPTransport()
ports = set()

def note_port(response):
    ports.add(response.extensions["network_stream"].get_extra_info("client_addr")[1])
    return asyncio.sleep(0) if kind == "async" else None

options["event_hooks"] = {"response": [note_port]}
client = (AsyncClient if kind == "async" else Client)(url, **options)
loop = asyncio.new_event_loop()
finish = lambda call: loop.run_until_complete(call) if kind == "async" else call

def ask(index):
    for _ in range(20):
        assert finish(client.describe(f"{name}-{index}")).name == f"{name}-{index}"

ask(0)
children = []
for index in 1, 2:
    if not (child := os.fork()):
        loop, inherited = asyncio.new_event_loop(), loop
        parent_s, ports = ports, set()
        ask(index)
        assert not ports & parent_s, "the child used its parent's connection"
        finish(client.aclose() if kind == "async" else client.close())
        os._exit(0)
    children.append(child)
ask(0)
assert [os.waitpid(child, 0)[1] for child in children] == [0, 0]
ask(0)
"""


@pytest.mark.parametrize("kind", ["blocking", "async", "own transport"])
def test_each_process_gets_the_answers_to_its_own_questions(service, client, name, kind):
    for index in range(3):
        client.create(f"{name}-{index}")

    command = [sys.executable, "-c", PROGRAM, service.url, WRITE_TOKEN, name, kind]
    result = subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)

    assert (result.returncode, result.stderr) == (0, "")
