"""Compiling the readers' kernels, so that no input waits for them."""

from app.readers.formats.json.lines import FEWEST_LINES
from app.readers.options import ReadOptions
from app.readers.reading import read_whole
from sketch.settings import Settings


def warm() -> None:
    settings = Settings(key_type="text")
    bodies = b'[{"key": "a"}]', b'{"keys": [1], "deltas": ["1"]}', b"key,delta\na,1\n"
    for body in *bodies, b'{"key": "a"}\n' * 2 * FEWEST_LINES:
        read_whole(body, settings)
    for log in "access", "logfmt":
        read_whole(b"a\n", settings, ReadOptions(format=log, key="client", skip_bad=True))


if __name__ == "__main__":
    warm()
