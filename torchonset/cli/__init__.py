"""The command line: one module for each command, and one place where errors become exit codes.

A command imports torch inside its function, never at the top, so that `--help` answers at once.
"""

import errno
import importlib
import io
import os
import sys
from collections.abc import Sequence
from typing import Annotated, Any

import typer

import torchonset
from torchonset.cli.groups import spread_groups
from torchonset.cli.messages import report_error, reporting
from torchonset.errors import TorchonsetError, UsageError
from torchonset.io.stopping import exit_code, stopping_cleanly

# In the order of `--help`. Each module has a function `command`, or a typer `app` if it is a group.
COMMANDS = (
    "detect",
    "evaluate",
    "plot",
    "clicks",
    "slice",
    "review",
    "classify",
    "stream",
    "export",
    "train",
    "benchmark",
    "methods",
    "demo",
)

_FAILED, _WRONG_USAGE = 1, 2
# What a shell reports for a process that SIGPIPE ended.
_BROKEN_PIPE = 141


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit code."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    _replace_closed_streams()
    try:
        with reporting(), stopping_cleanly():
            code = _run(words)
        sys.stdout.flush()
        return code
    except BrokenPipeError:
        return _BROKEN_PIPE
    except KeyboardInterrupt as stop:
        return exit_code(stop)
    except (TorchonsetError, OSError, MemoryError) as error:
        if isinstance(error, OSError) and not error.filename and not _flushes():
            error.filename = "stdout"
        report_error(error)
        return _WRONG_USAGE if isinstance(error, UsageError) else _FAILED
    finally:
        if not _flushes():
            # Python flushes stdout once more at exit, and would complain again.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _flushes() -> bool:
    """Flush stdout, and say whether that worked."""
    try:
        sys.stdout.flush()
    except OSError:
        return False
    return True


class _ClosedStdout(io.RawIOBase):
    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        if len(data):
            raise OSError(errno.EBADF, "stdout is closed, so there is nowhere to print the result")
        return 0


def _replace_closed_streams() -> None:
    """After `>&-` or `2>&-`, Python has None for the stream. A command that prints no data still succeeds."""
    if sys.stdout is None or sys.stderr is None:
        # Take the free descriptors, or an output file would get one, and with it what libraries print.
        while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
            os.set_inheritable(descriptor, True)
        sys.stdout = sys.stdout or io.TextIOWrapper(_ClosedStdout(), write_through=True)
        sys.stderr = sys.stderr or os.fdopen(descriptor, "w")


def _run(words: list[str]) -> int:
    names = words[:1] if words and words[0] in COMMANDS else COMMANDS
    try:
        typer.main.get_command(_build_app(names)).main(words, prog_name="torchonset")
    except SystemExit as stop:
        # typer reports a closed pipe as a failed run.
        if isinstance(stop.__context__, BrokenPipeError):
            raise stop.__context__ from None
        if isinstance(stop.code, str):
            raise
        return stop.code or 0
    return 0


def _build_app(names: Sequence[str]) -> typer.Typer:
    app = typer.Typer(
        callback=_top_level,
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    for name in names:
        module = importlib.import_module(f"torchonset.cli.commands.{name}")
        if hasattr(module, "app"):
            app.add_typer(module.app, name=name)
        else:
            app.command(name)(spread_groups(module.command))
    return app


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"torchonset {torchonset.__version__}")
        raise typer.Exit


def _top_level(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit."),
    ] = False,
) -> None:
    """Find note onsets in audio.

    Data goes to stdout and messages to stderr. Exit code 0: all done; 1: some input failed; 2: wrong usage;
    130 or 143: stopped.
    """
