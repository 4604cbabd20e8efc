"""Runs the Redis side of a Compose file where there is no Docker: its commands, on loopback."""

import re
import shlex
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import yaml

from tests.support.service import eventually, free_port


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
            stack.enter_context(_running(shlex.split(f"{node['command']} {local}"), cwd=folder))
            check = node["healthcheck"]["test"].replace("redis-cli", f"redis-cli -p {port}")
            eventually(lambda check=check: _succeeds(check))
        if join:
            for _ in ("first start", "restart"):
                command = [on_loopback(word) for word in join["command"]]
                subprocess.run(command, check=True, stdout=subprocess.DEVNULL, timeout=120)
        environment = {name: value for name, value in service["environment"].items() if value}
        environment["TOPSKETCH_REDIS_URL"] = on_loopback(environment["TOPSKETCH_REDIS_URL"])
        assert environment["TOPSKETCH_REDIS_URL"].startswith("redis://127.0.0.1:")
        yield environment


@contextmanager
def _running(command: list[str], cwd: Path) -> Iterator[None]:
    process = subprocess.Popen(command, stdin=subprocess.DEVNULL, cwd=cwd)
    try:
        yield
    finally:
        process.terminate()
        try:
            process.wait(60)
        finally:
            process.kill()


def _succeeds(script: str) -> bool:
    return subprocess.run(script, shell=True, capture_output=True, timeout=30).returncode == 0


def _address(name: str, node: dict[str, Any]) -> str:
    networks = node["networks"]
    return networks["storage"]["ipv4_address"] if isinstance(networks, dict) else name
