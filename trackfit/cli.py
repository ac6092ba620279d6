"""The `trackfit` command. Each subcommand is a module of `commands`, imported only when it runs."""

import argparse
import atexit
import gc
import importlib
import re
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from . import __version__
from .core.errors import InputError

COMMANDS = {
    "fit": "fit tracks, from file to file",
    "find": "find and fit tracks among unassigned hits",
    "calibrate": "fit the material, hit errors and alignment to the tracks",
    "vertex": "fit primary vertices or decays to fitted tracks",
    "circle": "fit circles and test their smoothness",
    "tune": "fit a Cherenkov telescope's config to its own events",
    "inspect": "show what a file holds and print a starting config",
    "geometry": "convert a detector, and print and draw its material",
    "merge": "join the shards of a job array",
    "report": "write a validation page",
    "simulate": "write a sample for a shipped detector",
    "bench": "measure throughput on this node",
    "precompile": "compile the kernels into the cache",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that "--field -3.8T" is a flag and its value

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run one subcommand. Bad input ends in one line on standard error and exit status 1."""
    if argv is None:  # the process is ours, and most of a short run is spent making objects that are never garbage
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    words = list(sys.argv[1:] if argv is None else argv)
    parser = _Parser(prog="trackfit", description="Refit particle tracks in bulk.")
    parser.add_argument("--version", action="version", version=f"trackfit {__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    try:
        for name, summary in COMMANDS.items():
            subparser = subparsers.add_parser(name, help=summary, description=summary)
            if words[:1] == [name]:
                command = importlib.import_module(f".commands.{name}", __package__)
                command.add_arguments(subparser)
        arguments = parser.parse_args(words)
        return command.run(arguments) or 0
    except (InputError, OSError) as error:
        print("trackfit: error:", " ".join(str(error).split()), file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("trackfit: interrupted", file=sys.stderr)
        return 130
