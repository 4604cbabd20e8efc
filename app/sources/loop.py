"""Run a reader, and after a transient fault run it again from the stored position."""

import random
import time
from abc import ABC, abstractmethod
from typing import Self

from app.sources.errors import GoneError, OutageError, OversizedError
from app.sources.target import Target
from sketch.client import BusyError, NotFoundError, PositionError, StaleError, UnreachableError

_FIRST_PAUSE, _LONGEST_PAUSE = 0.2, 10.0


class Reader(ABC):
    """Reads one kind of input. One `with` block spans all its runs."""

    #: Whether it waits for more at the end of its input.
    follows: bool

    @abstractmethod
    def run(self, target: Target) -> None:
        """Send all that lies beyond the stored position."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:  # noqa: B027
        """Clean up after the last run. Most readers have nothing to do."""


def send_all(reader: Reader, target: Target) -> None:
    """Return when the input ends. A lasting fault is noted on the source, and raised."""
    with reader:
        try:
            _until_done(reader, target)
        except (ValueError, OSError, OutageError) as error:
            target.note_stop(target.progress.describe(error))
            raise


def _until_done(reader: Reader, target: Target) -> None:
    pause = _FIRST_PAUSE
    while True:
        moves = target.moves
        try:
            target.refresh()
            reader.run(target)
            return target.note_finish()
        except PositionError as error:
            trouble = (
                f'another reader or a restore has moved "{error.source}"; going on from there.'
            )
        except StaleError:
            trouble = "a write went unanswered for long; going on from the stored position."
        except OversizedError:
            continue
        except (OutageError, UnreachableError, BusyError, NotFoundError) as error:
            # Some proxies answer 404 while the service is down. Only the service gives a `type`.
            if isinstance(error, NotFoundError) and "type" in error.problem:
                raise GoneError(f'the sketch "{target.name}" has been deleted.') from None
            # What has never worked is more likely mistyped than down.
            if not (reader.follows and target.started):
                raise
            trouble = f"{error} Trying again."
        pause = _FIRST_PAUSE if target.moves > moves else min(2 * pause, _LONGEST_PAUSE)
        target.progress.complain(trouble)
        time.sleep(pause * random.uniform(0.5, 1))
