"""Errors that a user can act on. Each message is one line that names the input and the cause."""

import importlib
import re
from types import ModuleType

# Control characters, the line separators, and the marks that turn the direction of the text after them.
_UNPRINTABLE = re.compile("[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


class TorchonsetError(ValueError):
    """Base of every error that torchonset raises on purpose."""


class UsageError(TorchonsetError):
    """An argument is wrong: an unknown method, an absent device, a missing extra."""


class AudioError(TorchonsetError):
    """Audio is missing, damaged, not finite or beyond the limits."""


class LateStartError(AudioError):
    """The stretch that was asked for begins after the recording's end."""


class AnnotationError(TorchonsetError):
    """An annotation file is missing, malformed or ambiguous."""


class CheckpointError(TorchonsetError):
    """A checkpoint is missing, damaged, of another kind or from a newer version."""


class ConfigError(TorchonsetError):
    """A configuration file or manifest is missing or malformed."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise UsageError(
            f"{error.name} is not installed; it comes with torchonset's [{extra}] extra"
            f' (pip install ".[{extra}]" in the source folder)'
        ) from error


def printable(text: str) -> str:
    r"""Spell out the characters that would move the cursor or command a terminal, so that a name is inert.

    Example:
        >>> print(printable("take\t1\x1b[2J é.wav"))
        take\t1\x1b[2J é.wav
    """
    return _UNPRINTABLE.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def message_of(error: BaseException | str) -> str:
    """Give the message of an error, without the number that Python puts before those of the system.

    Example:
        >>> message_of(OSError(28, "No space left on device", "take.onsets"))
        'take.onsets: No space left on device'
    """
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error)


def first_sentence(error: BaseException | str) -> str:
    """Quote a library's error without the rest, which as a rule is advice for those who program with it.

    Example:
        >>> first_sentence(OSError("The file is locked. Pass `force=True` to open it."))
        'The file is locked'
    """
    return re.split(r"\.\s|\.$|\n", str(error).strip())[0] or type(error).__name__
