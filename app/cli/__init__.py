"""The `topsketch` command."""

import os
import signal


def main() -> None:
    """The command. It imports nothing slow until Ctrl-C is safe."""
    # A KeyboardInterrupt raised inside an extension's import or a compiler callback comes out as
    # some other traceback, or is swallowed. The default action always ends the process quietly.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    # NumPy starts a thread per core on import, for linear algebra too small to gain from them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

    if os.isatty(2):
        from app.cli.output.compiling import report_compiling

        report_compiling()

    from app.cli.process import run_and_exit

    run_and_exit()
