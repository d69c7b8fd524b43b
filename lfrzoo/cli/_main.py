"""Parsing, and turning mistakes and warnings into plain messages."""

import argparse
import errno
import importlib
import io
import os
import pkgutil
import sys
import warnings
from collections.abc import Sequence

from .. import __version__
from .._errors import LfrzooError, LfrzooWarning
from .._files import OUTPUTS, Outputs
from . import _commands
from ._cache import compilation_cache, ledger
from ._signals import Interrupts, say

# A command with one of these arguments writes files, and gets --force.
_WRITTEN = ("out", "report")


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. Returns 0, or 2 for a user's mistake, or 128 + the signal that ended it."""
    outputs = Outputs()
    interrupts, token = Interrupts(outputs), OUTPUTS.set(outputs)
    try:
        # The cache is around the parser too, since a command's module may be what imports JAX.
        with interrupts.handled(), compilation_cache():
            code = _run(list(sys.argv[1:] if argv is None else argv), outputs)
        return 128 + interrupts.received if code == 130 else code
    except LfrzooError as error:
        say(f"error: {error}")
        return 2
    except KeyboardInterrupt:
        say("; ".join(["interrupted", *(f"{path} is saved" for path in outputs.written)]))
        return 128 + interrupts.received
    except OSError as error:
        if error.errno not in (errno.EPIPE, errno.EIO, errno.ENOSPC):
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if error.errno == errno.EPIPE:  # The reader of our output, such as `head`, has seen enough.
            return 141
        say("; ".join([f"error: {error}", *(f"{path} is saved" for path in outputs.written)]))
        return 2
    finally:
        OUTPUTS.reset(token)


def _run(argv: list[str], outputs: Outputs) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):  # A name such as °C in an ASCII locale.
        sys.stdout.reconfigure(errors="backslashreplace")
    args = _parser().parse_args(argv)
    args.argv = argv
    if any(getattr(args, name, None) for name in _WRITTEN):
        outputs.force, outputs.ledger = args.force, ledger()
    with warnings.catch_warnings():
        warnings.simplefilter("default", LfrzooWarning)
        warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
        code = args.run(args) or 0
    sys.stdout.flush()
    return code


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="lfrzoo",
        description="Learn control-ready LPV-LFR models of nonlinear systems from data.",
        epilog="Start with `lfrzoo demo`, or with `lfrzoo inspect FILE` on a record of your own.",
    )
    parser.add_argument("--version", action="version", version=f"lfrzoo {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for _, name, _ in pkgutil.iter_modules(_commands.__path__):
        module = importlib.import_module(f".{name}", _commands.__name__)
        text = module.__doc__ or ""
        command = commands.add_parser(
            name,
            help=text.partition("\n")[0],
            description=text,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            # An abbreviation that works today would break when a later version adds a flag.
            allow_abbrev=False,
        )
        module.configure(command)
        if any(action.dest in _WRITTEN for action in command._actions):
            command.add_argument(
                "--force", action="store_true", help="replace files that lfrzoo did not write"
            )
        command.set_defaults(run=module.run)
    return parser
