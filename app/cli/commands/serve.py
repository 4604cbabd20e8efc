"""`topsketch serve`."""

import signal
from argparse import Namespace

from app.cli.arguments import given
from app.server.start import serve
from app.server.valkey import EmbeddedError

_FLAGS = "host", "port", "data_dir", "redis_url", "workers", "wait_replicas", "allow_anonymous"


def run(args: Namespace) -> None:
    # From here on there is a store to stop, so Ctrl-C must unwind.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        serve(**given(args, _FLAGS))
    except EmbeddedError as error:
        raise ValueError(str(error)) from error
    except KeyboardInterrupt:
        raise SystemExit(128 + signal.SIGINT) from None
