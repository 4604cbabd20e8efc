"""`topsketch backup`: a service's sketches, saved in one file."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import suppress

from app.cli.output.saving import is_stream, saver
from app.cli.service import transfer
from app.cli.terminal import counted, say
from app.store.backups.archive import Kind, Reader
from app.store.errors import BackupError
from sketch.bytesize import format_size
from sketch.client import ClientError
from sketch.client.exchange import document


def run(args: Namespace) -> None:
    try:
        _download(args, args.names, args.output)
    except (ClientError, BackupError) as error:
        if not (args.names or is_stream(args.output)):
            _save_the_sound(args)
        raise ValueError(str(error)) from error


def _download(args: Namespace, names: list[str], output: str) -> None:
    save = saver(output)
    sketches = size = 0

    def verified() -> Iterator[bytes]:
        nonlocal sketches, size
        reader = Reader()
        with transfer(args, "/v1/backup", {"name": names}) as response:
            for piece in response.iter_bytes():
                sketches += sum(frame.kind == Kind.SKETCH for frame in reader.read(piece))
                size += len(piece)
                yield piece
        reader.finish()

    save(verified())
    say(f"backed up {counted(sketches, 'sketch', 'sketches')} in {format_size(size)}.")


def _save_the_sound(args: Namespace) -> None:
    """If some sketches are damaged, save the others and raise an error that says so.

    They get a file of their own, since the output may hold the last good copy of a damaged one.
    """
    output, tried = f"{args.output}.partial", None
    while True:  # Some damage shows only when it is read, so a failed attempt may reveal more.
        sound, damaged = _survey(args)
        if not (sound and damaged) or sound == tried:
            return
        with suppress(ClientError, BackupError):
            _download(args, sound, output)
            break
        tried = sound
    lacking = counted(len(damaged), "damaged sketch", "damaged sketches")
    failure = ValueError(f"the back-up lacks {lacking}, so it is in {output}.")
    for damage in damaged:
        failure.add_note(damage)
    raise failure


def _survey(args: Namespace) -> tuple[list[str], list[str]]:
    """The names of the sound sketches, and what is wrong with each of the others."""
    every = []
    with suppress(ClientError), transfer(args, "/v1/sketches", {}) as response:
        response.read()
        listing = document(response)
        every = [*listing["sketches"], *listing.get("unreadable", ())]
    sound = [sketch["name"] for sketch in every if "damage" not in sketch]
    return sound, [sketch["damage"] for sketch in every if "damage" in sketch]
