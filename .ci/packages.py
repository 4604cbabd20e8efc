"""Every way of installing the project must count and answer, away from the checkout.

One environment, made by the Dockerfile's commands, serves all of them: it holds the runtime
dependencies alone, and the kernels are compiled once.
"""

import json
import subprocess
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import httpx
from compose import free_port, running, storage, succeeds, wait_for
from image import Image, pip_settings

CHECKOUT = Path(__file__).resolve().parent.parent


def main() -> None:
    with tempfile.TemporaryDirectory(prefix="image-") as folder:
        scratch = Path(folder)
        scratch.chmod(0o755)
        image = Image(CHECKOUT, scratch)
        image.build()
        compiled = kernels(image)
        check("the image", image)
        assert compiled, "the build compiled no kernel"
        assert kernels(image) == compiled, f"not compiled at build: {kernels(image) - compiled}"

        for file in sorted(CHECKOUT.glob("docker-compose*.yml")):
            with storage(file, scratch) as environment, serving(image, **environment) as client:
                main_job(client)
            print(f"ok: {file.name}", flush=True)

        sources = {"a wheel": build_wheel(image), "a git install": f"git+{CHECKOUT.as_uri()}"}
        for name, source in sources.items():
            pip(image, "uninstall", "--yes", "topsketch")
            pip(image, "install", "-c", CHECKOUT / "constraints.txt", source)
            check(name, image)


def check(name: str, image: Image) -> None:
    with serving(image) as client:
        main_job(client)
        static = CHECKOUT / "app/dashboard/static"
        assert client.get("/").content == (static / "index.html").read_bytes()
        for path in static.rglob("*.*"):
            served = client.get(f"/static/{path.relative_to(static)}")
            assert served.content == path.read_bytes(), path
    command = [*image.entrypoint, "top", "-", "--format", "json"]
    rows = b"key,delta\ntea,9\ncoffee,5\ntea,-6\n"
    answer = subprocess.check_output(command, input=rows, **image.inside())
    assert totals(json.loads(answer)) == [("coffee", 5), ("tea", 3)], answer
    print(f"ok: {name}", flush=True)


def main_job(client: httpx.Client) -> None:
    """A deletion changes the winner."""
    url = "/v1/sketches/votes"
    client.put(url, json={"shards": 3}).raise_for_status()
    client.post(f"{url}/updates", json={"keys": [7, 8], "deltas": [9, 5]}).raise_for_status()
    assert totals(client.get(f"{url}/top").json()) == [("7", 9), ("8", 5)]
    client.post(f"{url}/updates", json={"key": 7, "delta": -6}).raise_for_status()
    assert totals(client.get(f"{url}/top").json()) == [("8", 5), ("7", 3)]
    client.delete(url).raise_for_status()


@contextmanager
def serving(image: Image, **environment: str) -> Iterator[httpx.Client]:
    """The image's start command, on loopback, once the image's health check passes."""
    port = free_port()
    inside = image.inside(**environment, TOPSKETCH_HOST="127.0.0.1", TOPSKETCH_PORT=str(port))
    assert not succeeds(image.healthcheck, **inside), "healthy with nothing running"
    with running(image.entrypoint + image.command, **inside):
        wait_for("the service", lambda: succeeds(image.healthcheck, **inside))
        with httpx.Client(
            base_url=f"http://127.0.0.1:{port}", timeout=120, trust_env=False
        ) as http:
            yield http


def build_wheel(image: Image) -> Path:
    pip(image, "wheel", "--no-deps", "--wheel-dir", image.root, CHECKOUT)
    (wheel,) = image.root.glob("topsketch-*.whl")
    tracked = subprocess.check_output(["git", "ls-files", "app", "sketch"], cwd=CHECKOUT, text=True)
    with zipfile.ZipFile(wheel) as archive:
        absent = set(tracked.splitlines()) - set(archive.namelist())
    assert not absent, f"not in the wheel: {sorted(absent)}"
    return wheel


def pip(image: Image, *arguments: str | Path) -> None:
    environment = image.environment | pip_settings()
    subprocess.run(["pip", "--quiet", *arguments], check=True, cwd=image.root, env=environment)


def kernels(image: Image) -> set[str]:
    return {path.name for path in Path(image.environment["NUMBA_CACHE_DIR"]).rglob("*.nbc")}


def totals(answer: dict) -> list[tuple[str, int]]:
    return [(item["key"], item["estimate"]) for item in answer["items"]]


if __name__ == "__main__":
    main()
