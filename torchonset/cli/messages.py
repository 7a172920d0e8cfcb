"""Messages for the user. They go to stderr, as stdout is for data."""

import sys


def report(message: str) -> None:
    """Print one line, even if a file name in it holds line breaks."""
    print(" ".join(message.splitlines()), file=sys.stderr)


def report_error(error: BaseException | str) -> None:
    if isinstance(error, OSError) and error.strerror:
        error = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    elif isinstance(error, MemoryError):
        error = "out of memory"
    report(f"torchonset: error: {error}")
