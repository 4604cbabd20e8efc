"""`topsketch warm`."""

import subprocess
import sys

from app.cli.arguments.options import Warm
from app.cli.interrupts import on_interrupt
from app.readers.warm import warm as warm_readers
from sketch.kernels.compiler import NO_CACHE, can_cache
from sketch.warm import warm_groups_fields_and_windows

_WARM_LIBRARY = "import topsketch; topsketch.expose_app(); from sketch.warm import warm; warm()"


def run(options: Warm) -> None:
    """Numba compiles on one thread, so a second process shares the work.

    That one goes through the whole library, while this one compiles the readers and then what the
    other comes to last. They must never compile one kernel for different types at the same time,
    because numba's cache has no lock. That is why there are no more than two.
    """
    if not can_cache():
        raise ValueError(NO_CACHE)
    command = [sys.executable, "-P", "-c", _WARM_LIBRARY]
    # In a session of its own it misses Ctrl-C, for which it would print a traceback.
    with subprocess.Popen(command, start_new_session=True) as library, on_interrupt(library.kill):
        warm_readers()
        warm_groups_fields_and_windows()
        if status := library.wait():
            raise ChildProcessError(f"the process that compiles the library ended with {status}.")
