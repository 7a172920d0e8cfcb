"""`detect_many`: the onsets of any number of recordings, from Python."""

from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field, fields, replace
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from numpy.typing import NDArray

from torchonset.corpus.datasets import plain
from torchonset.corpus.engines import run_tasks
from torchonset.corpus.finding import Search, distinct
from torchonset.corpus.inputs import Input, absolute, divide_inputs, with_status
from torchonset.corpus.settings import Settings, column_names
from torchonset.corpus.tasks import Job, Task
from torchonset.detector import Detector
from torchonset.errors import TorchonsetError, UsageError
from torchonset.families.classifier import answer
from torchonset.inference.inputs import AudioInput, as_samples, cell_input
from torchonset.inference.models import prepare_classifier, prepare_detector
from torchonset.inference.settings import PickOptions
from torchonset.io.audio.decode import is_open_file
from torchonset.io.files.urls import is_url, location_of
from torchonset.io.selection import Selection
from torchonset.methods import DEFAULT_METHOD
from torchonset.onsets import Onsets


@dataclass(frozen=True, eq=False)
class FileResult:
    """One recording's onsets, or the error that stopped it. Exactly one of the two is None.

    Attributes:
        path: That of a local file, and None for any other recording.
        channel: Set when each channel was asked for.
        key: The one that was given; or else the path or URL, with a member's name after that of its archive.
        source: The file or archive that holds the recording.
        family, probabilities: With `family`, the classifier's answer, and the probability of each class.
        curve: With `curve`, the strength at that many frames a second.
        kept: With `keep`, the values of those columns.
    """

    path: Path | None
    onsets: Onsets | None = None
    error: TorchonsetError | None = None
    channel: int | None = None
    key: Any = ""
    source: str = ""
    family: str | None = None
    probabilities: dict[str, float] | None = None
    curve: NDArray[np.float32] | None = None
    kept: dict[str, Any] = field(default_factory=dict)


def detect_many(
    sources: str | PathLike[str] | Iterable[str | PathLike[str] | tuple[Any, Any]],
    *,
    method: str | Detector = DEFAULT_METHOD,
    checkpoint: str | PathLike[str] | None = None,
    start: float = 0.0,
    end: float | None = None,
    channel: int | Literal["each"] | None = None,
    slow: float = 1.0,
    family: bool = False,
    curve: float | None = None,
    keep: str | Sequence[str] | None = None,
    device: str | torch.device = "auto",
    **options: Any,
) -> Generator[FileResult, None, None]:
    """Yield a FileResult for each recording in `sources`, in that order.

    A bad recording gives a result with an `error`, and the run goes on.

    Args:
        sources: Paths, URLs or patterns of files, folders, archives and manifests, or just one. An item may
            also be `(key, audio)`, with the bytes of a file, an open binary file, `(samples, rate)` or a
            Hugging Face audio cell. An iterator is read only a few hundred recordings ahead for each worker.
        method, checkpoint, start, end, channel, slow, device: As for `detect`. With the channel "each", a
            recording has a result for every channel.
        family: Also classify each recording, from the same decoding.
        curve: Also give the strength, at so many frames a second.
        keep: The columns of a Parquet file or a manifest, or the fields of a WebDataset sample, to carry
            over: a list of names, "id,caption" or "all".
        options: `threshold`, `backtrack`, `min_gap`, `min_level`, `count`, `only` and `precise` are as for
            `detect`, and `notes` gives each onset its end, level and pitch. The others follow.

    Keyword Args:
        archives: Also open the tar, zip and Parquet files in folders.
        audio_column: The column of audio in a Parquet file or a manifest, where that is ambiguous.
        key_column: The column or field that holds the keys.
        workers: Processes that analyse on a CPU, or that read for an accelerator; on Ray, tasks at a time.
            With 0, all happens in this thread, where a decoder's crash is fatal.
        threads: torch's thread count in each worker; also in this process, until the iterator ends.
        batch_size: Rows of about 20 seconds that go to the device together.
        mixed_precision: Run networks in bfloat16. Front ends stay in float32.
        compile: Use `torch.compile`.
        engine: "local" or "ray".
        address: The Ray cluster to join. By default, one is started.

    Example:
        >>> with open("take.flac", "rb") as file:
        ...     for result in detect_many([("mine", file), "gone.wav"], workers=0):
        ...         print(result.key, result.error or result.onsets.duration)
        mine 6.0
        gone.wav gone.wav: no such file
    """
    picks = {each.name: options.pop(each.name) for each in fields(PickOptions) if each.name in options}
    selection = Selection(start, end, None if channel == "each" else channel, slow)
    options |= {"curve": curve, "keep": column_names(keep), "device": str(device)}
    settings = Settings(PickOptions(**picks), selection, channel == "each", **options)
    # Each worker moves the models to its own device.
    classifier = prepare_classifier(None, "cpu") if family else None
    job = Job(prepare_detector(method, checkpoint, "cpu"), classifier, settings)
    named = [sources] if isinstance(sources, str | PathLike) else sources
    inputs = (item for source in named for item in _inputs(source, settings))
    # The inputs are looked up a group at a time, and then divided again by their sizes.
    sized = (item for some in divide_inputs(inputs) for item in with_status(some))
    return _results(job, map(Task, divide_inputs(sized)))


def _results(job: Job, tasks: Iterable[Task]) -> Generator[FileResult, None, None]:
    with closing(run_tasks(job, tasks)) as reports:
        for outcome in (outcome for report in reports for outcome in report.results):
            item, found = outcome.key, outcome.classification and outcome.classification.stretches[0]
            path = item.input.path if item.input.is_local and not item.member else None
            onsets = outcome.onsets and replace(outcome.onsets, key=item.key)
            added = found and answer(found), found, outcome.curve, plain(item.kept or {})
            yield FileResult(path, onsets, outcome.error, item.channel, item.key, item.input.source, *added)


def _inputs(source: Any, settings: Settings) -> Iterator[Input]:
    if isinstance(source, tuple | list) and len(source) == 2:
        yield Input(Path(), Path(), key=source[0], alias=str(source[0]), audio=_given_audio(source[1]))
        return
    if not isinstance(source, str | PathLike):
        kind = type(source).__name__
        raise UsageError(f"a source is a path, a URL or a pair of a key and its audio, not {kind}")
    search = Search(settings)
    yield from distinct(search.inputs(source))
    yield from (Input(location_of(source), Path(), error=message) for message in search.problems)


def _given_audio(audio: Any) -> AudioInput:
    """Copy the audio, as the caller may close the file or refill the buffer before its turn comes."""
    if isinstance(audio, str | PathLike) and not is_url(audio):
        return AudioInput(absolute(Path(audio)))
    if is_open_file(audio):
        with suppress(AttributeError, OSError):  # A pipe is read from where it stands.
            audio.seek(0)
        audio = audio.read()
    if isinstance(audio, bytes | bytearray | memoryview):
        return AudioInput(bytes(audio))
    if isinstance(audio, tuple | list) and len(audio) == 2:
        return AudioInput(as_samples(*audio).copy(), sample_rate=audio[1])
    if isinstance(audio, Mapping) or hasattr(audio, "get_all_samples"):
        return cell_input(audio)
    raise UsageError(
        "beside a key, give bytes, a binary file, a local path, (samples, rate) or an audio cell"
    )
