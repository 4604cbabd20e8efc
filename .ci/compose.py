"""Runs the Redis side of a Compose file where there is no Docker: its commands, on loopback."""

import re
import shlex
import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import yaml


@contextmanager
def storage(file: Path, scratch: Path) -> Iterator[dict[str, str]]:
    """Start the file's Redis servers, and give the environment that it sets for the service."""
    services = yaml.safe_load(file.read_text())["services"]
    service, join = services.pop("topsketch"), services.pop("join", None)
    assert all(port.startswith("127.0.0.1:") for port in service["ports"]), "published too widely"
    ports = {}

    def on_loopback(text: str) -> str:
        # An address that is not one of the servers' is a KeyError, and is never contacted.
        return re.sub(r"([\w.-]+):6379\b", lambda found: f"127.0.0.1:{ports[found[1]]}", text)

    with ExitStack() as stack:
        for name, node in services.items():
            assert "ports" not in node, f"{name} is published"
            assert any(volume.endswith(":/data") for volume in node["volumes"]), "no volume"
            port = ports[_address(name, node)] = free_port()
            folder = scratch / file.stem / name
            folder.mkdir(parents=True)
            local = f"--bind 127.0.0.1 --port {port} --cluster-port {free_port()} --logfile log"
            stack.enter_context(running(shlex.split(f"{node['command']} {local}"), cwd=folder))
            check = node["healthcheck"]["test"].replace("redis-cli", f"redis-cli -p {port}")
            wait_for(name, lambda check=check: succeeds(check, shell=True))
        if join:
            for _ in ("first start", "restart"):
                command = [on_loopback(word) for word in join["command"]]
                subprocess.run(command, check=True, stdout=subprocess.DEVNULL, timeout=120)
        environment = {name: value for name, value in service["environment"].items() if value}
        environment["TOPSKETCH_REDIS_URL"] = on_loopback(environment["TOPSKETCH_REDIS_URL"])
        assert environment["TOPSKETCH_REDIS_URL"].startswith("redis://127.0.0.1:")
        yield environment


@contextmanager
def running(command: list[str], **arguments: Any) -> Iterator[None]:
    process = subprocess.Popen(command, stdin=subprocess.DEVNULL, **arguments)
    try:
        yield
    finally:
        process.terminate()
        try:
            process.wait(60)
        finally:
            process.kill()


def succeeds(command: str | list[str], **arguments: Any) -> bool:
    return subprocess.run(command, capture_output=True, timeout=30, **arguments).returncode == 0


def wait_for(what: str, ready: Callable[[], bool], seconds: float = 120) -> None:
    deadline = time.monotonic() + seconds
    while not ready():
        assert time.monotonic() < deadline, f"{what} was not ready within {seconds} s"
        time.sleep(0.25)


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def _address(name: str, node: dict[str, Any]) -> str:
    networks = node["networks"]
    return networks["storage"]["ipv4_address"] if isinstance(networks, dict) else name
