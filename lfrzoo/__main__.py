"""The `lfrzoo` command, as a process of its own."""

import signal
import sys


def run() -> None:
    # Before the command handles Ctrl-C, and after, there is nothing to save and no traceback due.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    from .cli import main

    sys.exit(main())


if __name__ == "__main__":
    run()
