"""Replays the Dockerfile where there is no Docker: the same commands, in a scratch folder."""

import json
import os
import re
import shlex
import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path
from string import Template
from typing import Any

# The image's own folders. In every instruction they are moved under the scratch folder.
_OWN_FOLDER = re.compile(r"(?<![\w/])(?:/\w+)+/topsketch\b")


class Image:
    """The system's Python stands in for the base image. `USER` is taken on only by root."""

    def __init__(self, context: Path, root: Path) -> None:
        self.context = context
        self.root = root
        self.environment = {"PATH": "/usr/bin:/bin", "LANG": "C.UTF-8"}
        self.user: dict[str, Any] = {}
        self.workdir = root
        self.entrypoint: list[str] = []
        self.command: list[str] = []
        self.healthcheck: list[str] = []

    def build(self) -> None:
        for instruction, text in self._instructions():
            match instruction:
                case "ENV":
                    for name, value in (pair.split("=", 1) for pair in shlex.split(text)):
                        self.environment[name] = Template(value).substitute(self.environment)
                case "COPY":
                    *sources, target = shlex.split(text)
                    self._copy(sources, Path(target))
                case "RUN":
                    self._run(text)
                case "USER" if os.geteuid() == 0:
                    user, group = map(int, text.split(":"))
                    self.user = {"user": user, "group": group, "extra_groups": []}
                case "WORKDIR":
                    self.workdir = Path(text)
                case "HEALTHCHECK":
                    self.healthcheck = json.loads(text.partition(" CMD ")[2])
                case "ENTRYPOINT":
                    self.entrypoint = json.loads(text)
                case "CMD":
                    self.command = json.loads(text)
                case "FROM" | "USER" | "VOLUME" | "EXPOSE":
                    pass
                case _:
                    raise NotImplementedError(f"{instruction} cannot be replayed; add it here.")

    def inside(self, **environment: str) -> dict[str, Any]:
        """The arguments with which `subprocess` starts a process as a container would."""
        return {"env": self.environment | environment, "cwd": self.workdir, **self.user}

    def _instructions(self) -> Iterator[tuple[str, str]]:
        source = (self.context / "Dockerfile").read_text().replace("\\\n", " ")
        source = _OWN_FOLDER.sub(lambda folder: f"{self.root}{folder[0]}", source)
        for line in source.splitlines():
            if line and not line.startswith("#"):
                instruction, _, text = line.partition(" ")
                yield instruction, text

    def _copy(self, sources: list[str], target: Path) -> None:
        admitted = (self.context / ".dockerignore").read_text().splitlines()
        target.mkdir(parents=True, exist_ok=True)
        for name in sources:
            assert f"!{name}" in admitted, f".dockerignore keeps {name} out of the build"
            source = self.context / name
            if source.is_dir():
                ignore = shutil.ignore_patterns("__pycache__")
                shutil.copytree(source, target, ignore=ignore, dirs_exist_ok=True)
            else:
                shutil.copy(source, target)

    def _run(self, script: str) -> None:
        if os.geteuid() != 0:
            script = re.sub(r" -o \d+ -g \d+", "", script)
        # Until USER, pip may need this machine's settings to reach its index.
        arguments = self.inside() if self.user else self.inside(**pip_settings())
        subprocess.run(script, shell=True, check=True, **arguments)


def pip_settings() -> dict[str, str]:
    wanted = re.compile(r"HOME|PIP_\w+|SSL_CERT_\w+|\w+_CA_BUNDLE|\w+_PROXY", re.IGNORECASE)
    return {name: value for name, value in os.environ.items() if wanted.fullmatch(name)}
