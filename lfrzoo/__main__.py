"""The `lfrzoo` command, as a process of its own."""

import gc
import signal
import sys


def run() -> None:
    # Before the command handles Ctrl-C, and after, there is nothing to save and no traceback due.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    # The libraries make a million lasting objects. Looking for garbage among them, as they are
    # imported and again at the exit, would take a good part of a short run.
    gc.set_threshold(50_000, 10, 10)
    from .cli import main

    status = main()
    gc.freeze()
    sys.exit(status)


if __name__ == "__main__":
    run()
