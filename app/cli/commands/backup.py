"""`topsketch backup`: a service's sketches, saved in one file."""

from collections.abc import Iterator, Mapping
from contextlib import suppress

from app.cli.arguments.options import Backup, Service
from app.cli.output.saving import is_stream, saver
from app.cli.service import connect, transfer
from app.cli.terminal import counted, say
from app.store.backups.archive import Kind, Reader
from app.store.errors import BackupError
from sketch.bytesize import format_size
from sketch.client import ClientError


def run(options: Backup) -> None:
    try:
        _download(options.service, {"name": options.names}, options.output)
    except (ClientError, BackupError) as error:
        failure = None if options.names or is_stream(options.output) else _save_undamaged(options)
        raise failure or ValueError(str(error)) from error


def _download(service: Service, query: Mapping[str, object], output: str) -> None:
    save = saver(output)
    sketches = size = 0

    def verified() -> Iterator[bytes]:
        nonlocal sketches, size
        reader = Reader()
        with transfer(service, "/v1/backup", query) as response:
            for piece in response.iter_bytes():
                sketches += sum(frame.kind == Kind.SKETCH for frame in reader.read(piece))
                size += len(piece)
                yield piece
        reader.finish()
        if "skip_damaged" in query and not sketches:
            raise BackupError("every sketch is damaged.")

    save(verified())
    say(f"backed up {counted(sketches, 'sketch', 'sketches')} in {format_size(size)}.")


def _save_undamaged(options: Backup) -> ValueError | None:
    """If some sketches are damaged, save the others, and return the error that says so.

    They get a file of their own, since the output may hold the last good copy of a damaged one.
    """
    output = f"{options.output}.partial"
    if not _damage(options.service):
        return None
    try:
        _download(options.service, {"skip_damaged": "true"}, output)
    except (ClientError, BackupError) as error:
        failure = ValueError(f"nothing was saved: {error}")
    else:
        failure = ValueError(f"the back-up lacks the damaged sketches, so it is in {output}.")
    for note in _damage(options.service):  # Asked again, as some shows only when it is read.
        failure.add_note(note)
    return failure


def _damage(service: Service) -> list[str]:
    with suppress(ClientError), connect(service, retries=0) as client:
        return list(client.list().damage.values())
    return []
