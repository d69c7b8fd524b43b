"""The `lfrzoo` command: one thin file for each subcommand."""

from ._main import main as main
