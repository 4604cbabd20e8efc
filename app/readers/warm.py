"""`python -m app.readers.warm` compiles the readers' kernels, so that no input waits for them."""

from app.readers.reading import read_whole
from sketch.settings import Settings


def warm() -> None:
    settings = Settings(key_type="text")
    for body in b'[{"key": "a"}]', b'{"keys": [1], "deltas": ["1"]}':
        read_whole(body, settings)


if __name__ == "__main__":
    warm()
