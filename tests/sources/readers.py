"""`topsketch send` as a process of its own."""

import subprocess
import uuid
from pathlib import Path

from tests.support.service import COMMAND, eventually


class Reader:
    def __init__(self, *words: str) -> None:
        self._words = words
        self._log = Path(f"send-{uuid.uuid4().hex}.log")

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()

    @property
    def log(self) -> str:
        return self._log.read_text()

    def start(self, *words: str):
        command = [*COMMAND, "send", *(words or self._words)]
        with self._log.open("ab") as log:
            self.process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stderr=log)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def until(self, condition):
        """Wait for `condition`, during which the reader must not stop."""

        def holds():
            assert self.process.poll() is None, self.log
            return condition()

        return eventually(holds)

    def failure(self) -> str:
        assert self.process.wait(120) == 1, self.log
        return self.log
