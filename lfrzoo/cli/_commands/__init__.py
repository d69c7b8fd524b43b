"""One module for each subcommand, with a docstring, `configure(parser)` and `run(args)`."""
