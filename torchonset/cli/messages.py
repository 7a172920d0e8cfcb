"""Messages for the user. They go to stderr, as stdout is for data."""

import codecs
import io
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from torchonset.errors import message_of, printable

# What messages call a temporary copy, such as that of stdin.
ALIASES: dict[str, str] = {}


def report(message: str) -> None:
    """Print one line, whatever line breaks or control characters a name in it holds."""
    for path, alias in ALIASES.items():
        message = message.replace(path, alias)
    print(printable(message), file=sys.stderr)


class _Reporter(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        bars = sys.modules.get("tqdm")
        with bars.tqdm.external_write_mode(sys.stderr) if bars else nullcontext():
            report(record.getMessage())


@contextmanager
def reporting() -> Iterator[None]:
    """Show the library's warnings, and let no file name be too foreign for the console."""
    codecs.register_error("torchonset", _spell_anyhow)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
            stream.reconfigure(errors="torchonset")
    logger, handler = logging.getLogger("torchonset"), _Reporter(logging.WARNING)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)


@contextmanager
def warnings_last() -> Iterator[None]:
    """Hold the library's warnings back until the block ends."""
    logger, held = logging.getLogger("torchonset"), list[logging.LogRecord]()

    def hold(record: logging.LogRecord) -> bool:
        held.append(record)
        return False

    logger.addFilter(hold)
    try:
        yield
    finally:
        logger.removeFilter(hold)
        for record in held:
            logger.handle(record)


def _spell_anyhow(
    error: UnicodeEncodeError | UnicodeDecodeError | UnicodeTranslateError,
) -> tuple[str | bytes, int]:
    """Escape what the console cannot show. A name's undecodable bytes stay, so that it can be opened."""
    try:
        return codecs.lookup_error("surrogateescape")(error)
    except UnicodeError:
        return codecs.backslashreplace_errors(error)


def report_error(error: BaseException | str) -> None:
    """Print the line that says why a command or an input failed."""
    report(f"torchonset: error: {'out of memory' if isinstance(error, MemoryError) else message_of(error)}")
