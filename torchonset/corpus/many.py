"""`detect_many`: the onsets of any number of recordings, from Python."""

import os
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import fields, replace
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import torch

from torchonset.corpus.engines import check_settings, run_tasks
from torchonset.corpus.groups import CorpusTask, divide_inputs
from torchonset.corpus.inputs import Input, InputOptions, gather_inputs
from torchonset.corpus.inputs.gather import location_of
from torchonset.corpus.inputs.locations import message_of, with_status
from torchonset.corpus.results import FileResult, Result, in_order
from torchonset.detector import Detector
from torchonset.errors import ConfigError, TorchonsetError, UsageError
from torchonset.inference.inputs import AudioInput, as_samples
from torchonset.inference.models import prepare_detector
from torchonset.inference.settings import Settings
from torchonset.io.audio.decode import is_open_file
from torchonset.io.selection import Selection
from torchonset.methods import DEFAULT_METHOD
from torchonset.onsets import Onsets


def detect_many(
    sources: str | PathLike[str] | Iterable[str | PathLike[str] | tuple[str, Any]],
    *,
    method: str | Detector = DEFAULT_METHOD,
    threshold: float | None = None,
    device: str | torch.device = "auto",
    checkpoint: str | PathLike[str] | None = None,
    backtrack: bool = False,
    min_gap: float | None = None,
    workers: int | None = None,
    threads: int = 1,
    batch_size: int | None = None,
    mixed_precision: bool = False,
    compile: bool = False,
    engine: str = "local",
    address: str | None = None,
    notes: bool = False,
    min_level: float | None = None,
    count: int | None = None,
    start: float = 0.0,
    end: float | None = None,
    channel: int | Literal["each"] | None = None,
    slow: float = 1.0,
    archives: bool = False,
    audio_column: str | None = None,
    key_column: str | None = None,
) -> Generator[FileResult, None, None]:
    """A FileResult for each recording in `sources`, in that order.

    A bad recording gives a result with an `error`, and the run goes on.

    Args:
        sources: Paths, URLs or patterns of files, folders, archives and manifests, or just one. An item may
            also be `(key, audio)`, with the bytes of a file, an open binary file, or `(samples, rate)`.
            An iterator is read only a few hundred recordings ahead for each worker, from another thread.
        method, threshold, device, checkpoint, backtrack, min_gap: As for `detect`.
        workers: Pipelines on a CPU, decoders on an accelerator, and actors on Ray. With 0, all happens
            in this thread, where a decoder's crash is fatal.
        threads: torch's thread count in each pipeline; also in this process, until the iterator ends.
        batch_size: Rows of about 20 seconds that go to the device together.
        mixed_precision: Run networks in bfloat16. Front ends stay in float32.
        compile: Use `torch.compile`.
        engine: "local" or "ray".
        address: The Ray cluster to join. By default, one is started.
        notes: Give each onset its end, level and pitch.
        min_level, count, start, end, channel, slow: As for `detect`. With "each", a recording has a result
            for every channel.
        archives: Also open the tar, zip and Parquet files in folders.
        audio_column: The column of audio in a Parquet file or a manifest, where that is ambiguous.
        key_column: Their column of keys.

    Example:
        >>> with open("take.flac", "rb") as file:
        ...     for result in detect_many([("mine", file), "gone.wav"], workers=0):
        ...         print(result.key, result.error or result.onsets.duration)
        mine 6.0
        gone.wav gone.wav: no such file
    """
    given: dict[str, Any] = locals() | {"device": str(device)}
    given["selection"] = Selection(start, end, None if channel == "each" else channel, slow)
    settings = Settings(
        **{field.name: given[field.name] for field in fields(Settings) if field.name in given}
    )
    check_settings(settings)
    options = InputOptions(archives, audio_column, key_column, key_column is not None, channel == "each")
    detector = prepare_detector(method, checkpoint, "cpu")  # each worker moves it to its own device
    each = [sources] if isinstance(sources, str | PathLike) else sources
    inputs = (item for source in each for item in _inputs(source, options))
    # URLs are looked up a group at a time, and then divided again by their sizes.
    sized = (item for some in divide_inputs(inputs) for item in with_status(some))
    return _results(detector, settings, map(CorpusTask, divide_inputs(sized)), options)


def _results(
    detector: Detector, settings: Settings, tasks: Iterable[CorpusTask], options: InputOptions
) -> Generator[FileResult, None, None]:
    with closing(run_tasks(detector, settings, tasks, options)) as batches:
        for results in in_order((batch.number, batch.results) for batch in batches):
            yield from map(_file_result, results)


def _file_result(result: Result) -> FileResult:
    item, outcome = result
    onsets = outcome if isinstance(outcome, Onsets) else None
    error = outcome if isinstance(outcome, TorchonsetError) else None
    return FileResult(item.path, onsets, error, item.channel, item.key, item.source)


def _inputs(source: Any, options: InputOptions) -> Iterator[Input]:
    if isinstance(source, tuple | list) and len(source) == 2:
        key, audio = source
        yield Input(
            Path(), Path(), key=key, alias=str(key), audio=replace(_given_audio(audio), name=str(key))
        )
        return
    if not isinstance(source, str | PathLike):
        raise UsageError(
            f"a source is a path, a URL or a pair of a key and its audio, not {type(source).__name__}"
        )
    unlisted: list[OSError] = []
    try:
        yield from gather_inputs([source], options, unlisted.append)
    except (OSError, ConfigError) as error:
        message = message_of(error) if isinstance(error, OSError) else str(error)
        yield Input(location_of(source), Path(), error=message)
    yield from (Input(Path(error.filename), Path(), error=message_of(error)) for error in unlisted)


def _given_audio(audio: Any) -> AudioInput:
    """A copy, as the caller may close the file or refill the buffer before its turn comes."""
    if isinstance(audio, str | PathLike) and isinstance(location_of(audio), Path):
        return AudioInput(Path(os.path.abspath(audio)))  # noqa: PTH100
    if is_open_file(audio):
        with suppress(AttributeError, OSError):  # a pipe is read from where it stands
            audio.seek(0)
        audio = audio.read()
    if isinstance(audio, bytes | bytearray | memoryview):
        return AudioInput(bytes(audio))
    if isinstance(audio, tuple | list) and len(audio) == 2:
        return AudioInput(as_samples(*audio).copy(), sample_rate=audio[1])
    raise UsageError("the audio beside a key must be bytes, a binary file, a local path or (samples, rate)")
