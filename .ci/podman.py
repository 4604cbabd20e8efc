"""Builds the Dockerfile with Podman and runs the image, as root, where no image can be pulled.

A Debian with Python is made from this machine's mirror, and stands in for the base image under
its name. Images and volumes are kept in a scratch folder, apart from the machine's own.
"""

import ast
import re
import subprocess
import sys
from pathlib import Path

# Podman's own limits are higher than a sandbox may allow. The host's network needs no bridge.
_ISOLATION = "--network=host", "--ulimit=nofile=1024:1024", "--ulimit=nproc=1024:1024"
_IMAGE = "topsketch"


class Podman:
    def __init__(self, scratch: Path) -> None:
        self._scratch = scratch
        # Without systemd, which CI lacks, a health check runs only when it is asked for.
        self._command = ["env", "DISABLE_HC_SYSTEMD=true", "podman"]
        self._command += ["--runtime=runc", "--cgroup-manager=cgroupfs"]
        self._command += [f"--{name}={scratch / name}" for name in ("root", "runroot", "tmpdir")]

    def __call__(self, *arguments: str | Path, stdin: str = "") -> str:
        """Run a subcommand, and return its output."""
        return subprocess.check_output([*self._command, *arguments], input=stdin, text=True)

    def succeeds(self, *arguments: str) -> bool:
        return subprocess.run([*self._command, *arguments], capture_output=True).returncode == 0

    def build(self, context: Path) -> None:
        [base] = re.findall(r"^FROM (\S+)", (context / "Dockerfile").read_text(), re.MULTILINE)
        self("import", "--quiet", _debian_with_python(self._scratch), base)
        # Only Docker's format has a health check.
        flags = "--format=docker", "--pull=never", "--layers=false", f"--tag={_IMAGE}"
        self("build", *_ISOLATION, *flags, context)

    def run(self, *flags: str, command: tuple[str, ...] = (), stdin: str = "") -> str:
        """Start a container of the image, with as few rights as the Compose files give it."""
        rights = "--cap-drop=ALL", "--security-opt=no-new-privileges"
        return self("run", *_ISOLATION, *rights, *flags, _IMAGE, *command, stdin=stdin)


def _debian_with_python(scratch: Path) -> Path:
    """An archive of a root file system in which pip reaches the index as it does here."""
    targets = "apt-get", "indextargets", "--format=$(REPO_URI)", "Label: Debian"
    mirrors = subprocess.check_output(targets, text=True).split()
    assert mirrors, "apt knows no Debian mirror; run apt-get update"

    settings = _pip_settings()
    hooks = [f"upload {scratch}/pip.conf /etc/pip.conf"]
    if certificates := settings.get("cert"):
        settings["cert"] = "/etc/pip.pem"
        hooks.append(f"upload {certificates} /etc/pip.pem")
    lines = "".join(f"{name} = {value}\n" for name, value in settings.items())
    (scratch / "pip.conf").write_text(f"[global]\n{lines}")

    archive = scratch / "base.tar"
    flags = ["--quiet", "--variant=apt", "--include=python3-venv,tzdata"]
    flags += [f"--customize-hook={hook}" for hook in hooks]
    subprocess.run(["mmdebstrap", *flags, "bookworm", archive, mirrors[0]], check=True)
    return archive


def _pip_settings() -> dict[str, str]:
    """How this machine's pip reaches its index. Variables override files, as they do in pip."""
    listed = subprocess.check_output([sys.executable, "-m", "pip", "config", "list"], text=True)
    setting = r"^(global|:env:)\.(index-url|proxy|trusted-host|cert|default-timeout)=(.*)"
    found = sorted(re.findall(setting, listed, re.MULTILINE), key=lambda row: row[0] == ":env:")
    return {name: ast.literal_eval(value) for _, name, value in found}
