"""The entry point of a worker process. See the supervisor for what its standard input carries."""

import json
import os
import shutil
import socket
import threading

from app import logs
from app.config import Config


def main() -> None:
    lifeline = socket.socket(fileno=0)
    orders = json.loads(lifeline.makefile().readline())
    threading.Thread(target=_die_with, args=(lifeline, orders["metrics"]), daemon=True).start()
    config = Config(**orders["config"])
    logs.configure(config)
    os.environ["PROMETHEUS_MULTIPROC_DIR"] = orders["metrics"]

    # Imported last: it is slow, and an orphan must not hold the port meanwhile.
    from app.server.lifetime import run

    listener = socket.socket(fileno=orders["listener"])
    run(config, orders["slot"], listener, on_ready=lambda: lifeline.send(b"."))
    # All that was acknowledged is in Redis; a thread may still be compiling, and need not finish.
    os._exit(0)


def _die_with(lifeline: socket.socket, metrics_folder: str) -> None:
    try:
        lifeline.recv(1)
    finally:
        shutil.rmtree(metrics_folder, ignore_errors=True)
        os._exit(1)


if __name__ == "__main__":
    main()
