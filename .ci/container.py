"""The image, built from the real Dockerfile, must run the README's example and keep its data.

It needs root. Containers share the host's network, so the service is bound to loopback.
"""

import doctest
import json
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import httpx
from compose import storage
from podman import Podman

from tests.support.service import eventually, free_port
from tests.test_manual import ADDRESS, Step, steps

CHECKOUT = Path(__file__).resolve().parent.parent
README = (CHECKOUT / "README.md").read_text()
UPDATE, ASK = (step for step in steps(README) if step.code.startswith("curl"))


def main() -> None:
    with tempfile.TemporaryDirectory(prefix="image-") as folder:
        scratch = Path(folder)
        podman = Podman(scratch)
        podman.build(CHECKOUT)
        check(podman, scratch)


def check(podman: Podman, scratch: Path) -> None:
    check_command(podman)
    volume = "--volume=data:/var/lib/topsketch"
    with serving(podman, volume) as address:
        follow(UPDATE, address)
        follow(ASK, address)
        check_dashboard(address)
    with serving(podman, volume) as address:
        follow(ASK, address)
    print("ok: the image, and a new container on the same volume", flush=True)

    for file in sorted(CHECKOUT.glob("docker-compose*.yml")):
        with storage(file, scratch) as environment:
            flags = [f"--env={name}={value}" for name, value in environment.items()]
            with serving(podman, *flags) as address:
                follow(UPDATE, address)
                follow(ASK, address)
        print(f"ok: {file.name}", flush=True)


@contextmanager
def serving(podman: Podman, *flags: str) -> Iterator[str]:
    """The address of a new, healthy container, which must compile nothing and stop cleanly."""
    port = free_port()
    loopback = "--env=TOPSKETCH_HOST=127.0.0.1", f"--env=TOPSKETCH_PORT={port}"
    container = podman.run("--detach", *flags, *loopback).strip()
    try:
        eventually(lambda: podman.succeeds("healthcheck", "run", container))
        elsewhere = f"--env=TOPSKETCH_PORT={free_port()}"
        [details] = json.loads(podman("inspect", container))
        _, *healthcheck = details["Config"]["Healthcheck"]["Test"]
        assert not podman.succeeds("exec", elsewhere, container, *healthcheck), "always healthy"
        yield f"127.0.0.1:{port}"
        podman("stop", container)
        assert podman("wait", container) == "0\n"
        assert_compiled_nothing(podman, container)
    except BaseException:
        print(podman("logs", container))
        raise
    finally:
        podman("rm", "--force", container)


def follow(step: Step, address: str) -> None:
    """Paste a block of the README into a shell, and compare its output with the page's."""
    curl = 'curl() { command curl --silent --show-error --fail --noproxy 127.0.0.1 "$@"; }'
    script = f"{curl}\n{ADDRESS.sub(address, step.code)}"
    printed = subprocess.check_output(["bash", "-ec", script], text=True)
    if step is ASK:
        flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
        assert doctest.OutputChecker().check_output(step.shown, printed, flags), printed


def check_dashboard(address: str) -> None:
    static = CHECKOUT / "app/dashboard/static"
    with httpx.Client(base_url=f"http://{address}", trust_env=False) as client:
        assert client.get("/").content == (static / "index.html").read_bytes()
        for path in static.rglob("*.*"):
            served = client.get(f"/static/{path.relative_to(static)}")
            assert served.content == path.read_bytes(), path


def check_command(podman: Podman) -> None:
    rows = "key,delta\ntea,9\ncoffee,5\ntea,-6\n"
    answer = podman.run("--interactive", "--name=top", command=("top", "-"), stdin=rows)
    assert answer == "key,estimate,lower,upper\ncoffee,5,5,5\ntea,3,3,3\n", answer
    assert_compiled_nothing(podman, "top")
    podman("rm", "top")


def assert_compiled_nothing(podman: Podman, container: str) -> None:
    compiled = [line for line in podman("diff", container).splitlines() if line.endswith(".nbc")]
    assert not compiled, f"`topsketch warm` did not compile these in the build: {compiled}"


if __name__ == "__main__":
    main()
