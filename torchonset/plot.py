"""Draw a picture of a recording and its onsets. This needs the [plot] extra."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from torchonset.detector import Detector
from torchonset.errors import LateStartError, UsageError, printable
from torchonset.evaluation.figures import literal, new_figure
from torchonset.evaluation.scoring import DEFAULT_WINDOW, Score, match_onsets
from torchonset.evaluation.sweep import scored_times
from torchonset.inference.analysis import Analysis, analyse
from torchonset.inference.inputs import AudioLike, as_input
from torchonset.inference.models import prepare_detector
from torchonset.inference.reading import MonoReader
from torchonset.io.annotations import Labels, read_labels
from torchonset.io.audio import Audio
from torchonset.io.selection import Selection
from torchonset.methods import DEFAULT_METHOD
from torchonset.onsets import Onsets
from torchonset.tools.overview import MinMaxColumns, SpectrumWindows, feed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["plot_onsets"]

_DYNAMIC_RANGE_DB = 80
# The marks differ in shape, and in colours that people with colour blindness tell apart (Okabe and Ito).
_MARKS = {
    "onset": ("o", "#0072B2"),
    "hit": ("o", "#009E73"),
    "false alarm": ("X", "#D55E00"),
    "miss": ("^", "#CC79A7"),
}
# Classes share that palette, but none of those shapes. Past its end, they repeat it with another shape.
_CLASS_COLOURS = ("#0072B2", "#E69F00", "#56B4E9", "#000000", "#009E73", "#CC79A7", "#D55E00")
_CLASS_SHAPES = "sDP*v"


def plot_onsets(
    source: AudioLike,
    sample_rate: int | None = None,
    *,
    methods: str | Detector | Sequence[str | Detector] = DEFAULT_METHOD,
    reference: str | os.PathLike[str] | ArrayLike | Labels | None = None,
    threshold: float | None = None,
    backtrack: bool = False,
    min_gap: float | None = None,
    window: float = DEFAULT_WINDOW,
    start: float = 0.0,
    end: float | None = None,
    axes: "Axes | Sequence[Axes] | None" = None,
    channel: int | None = None,
    slow: float = 1.0,
) -> "Figure":
    """Draw the waveform, the spectrogram, and each method's strength, threshold and onsets.

    The onsets of a model with classes have a colour for each class.

    Args:
        source, sample_rate, threshold, backtrack, min_gap: As for `detect`.
        methods: Names or detectors, or just one. Each gets a panel. A detector runs where it is.
        reference: True onsets, as a file or in seconds. They turn onsets into hits, false alarms and misses.
        window: How far a hit may lie from its reference, in seconds.
        start, end: The seconds to show.
        channel, slow: As for `detect`, but for one channel only. Times and frequencies are the real ones.
        axes: Your own, to draw on: one for each method, after one for the waveform and then one for the
            spectrogram if those are wanted.

    Example:
        >>> figure = plot_onsets("take.flac", reference="take.onsets", end=3)
        >>> len(figure.axes)
        3
    """
    chosen = [methods] if isinstance(methods, str | Detector) else methods
    detectors = [each if isinstance(each, Detector) else prepare_detector(each) for each in chosen]
    if not detectors:
        raise UsageError("there is no method to plot")
    selection = Selection(start, end, channel, slow)
    rate = max(each.sample_rate for each in detectors)
    # Decoded audio is shown from `start` to `end`, but always analysed whole.
    read = Selection(channel=channel, slow=slow) if isinstance(source, Audio) else selection
    with as_input(source, sample_rate, read) as audio:
        try:
            analyses = [analyse(each, audio) for each in detectors]
            padded = analyses[0].selection
            duration = float(padded.file_times(analyses[0].duration))
            selection.check_start(duration)
        except LateStartError as error:
            raise UsageError(f"the start must lie within the recording; {error}") from error
        span = (start, min(max(duration, 0.001), end or np.inf))
        first, last = padded.relative_times(span).tolist()
        envelope, windows = MinMaxColumns(rate, (first, last)), SpectrumWindows(rate, (first, last))
        if axes is None or np.size(np.array(axes, dtype=object)) > len(detectors):
            blocks, _ = MonoReader(audio.part(padded), rate).arrays()
            feed(blocks, envelope, windows)
    name = source if isinstance(source, str | os.PathLike) else None
    # A recording that was not read to its end is of unknown length.
    reached_end = padded.end is None or duration < padded.end + 0.5 * padded.margin / slow
    if isinstance(reference, str | os.PathLike):
        reference = read_labels(reference, duration=duration if reached_end else None, recording=name)
    elif not isinstance(reference, Labels | None):
        reference = Labels(np.asarray(reference, np.float64))

    panels = _panels(axes, len(detectors))
    for panel in panels:
        panel.set_xlim(*span)
    above, below = panels[: -len(detectors)], panels[-len(detectors) :]
    found = [each.onsets(threshold, backtrack, min_gap) for each in analyses]
    for panel, analysis, onsets in zip(below, analyses, found, strict=True):
        _draw_strength(panel, analysis, onsets)
        _draw_marks(panel, analysis, onsets, reference, window)
    if above:
        _draw_waveform(above[0], envelope, analyses[0], found[0])
    if len(above) > 1:
        _draw_spectrogram(above[1], windows, padded, rate, min(rate * slow, analyses[0].source_rate) / 2)
    panels[-1].set_xlabel("time (s)")
    if axes is None and name:
        panels[0].set_title(literal(Path(name).name), loc="left")
    return panels[0].figure.figure


def _panels(axes: "Axes | Sequence[Axes] | None", methods: int) -> list["Axes"]:
    """Make the panels of a new figure, or check that the user's own are enough for the methods."""
    if axes is None:
        heights = [1.1, 2.2, *[1.5] * methods]
        figure = new_figure(12, sum(heights) + 0.6)
        return list(figure.subplots(len(heights), sharex=True, height_ratios=heights))
    panels = list(np.ravel(np.array(axes, dtype=object)))
    if not methods <= len(panels) <= methods + 2:
        raise UsageError(f"{methods} methods need {methods} to {methods + 2} axes, not {len(panels)}")
    return panels


def _class_style(classes: Sequence[str], name: str) -> tuple[str, str]:
    """Give a class its shape and colour, which are the same in every picture of its model."""
    turn, colour = divmod(classes.index(name), len(_CLASS_COLOURS))
    return _CLASS_SHAPES[turn % len(_CLASS_SHAPES)], _CLASS_COLOURS[colour]


def _is_shown(axes: "Axes", times: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Tell which times lie within a panel's limits."""
    first, last = axes.get_xlim()
    return (times >= first) & (times <= last)


def _draw_waveform(axes: "Axes", envelope: MinMaxColumns, analysis: Analysis, onsets: Onsets) -> None:
    """Draw the waveform, and behind it a line at each onset, in the colour of its class."""
    times, lows, highs = envelope.columns()
    axes.fill_between(analysis.selection.file_times(times), lows, highs, color="0.4", linewidth=0.5, zorder=2)
    shown, colours = onsets.take(_is_shown(axes, onsets.times)), [_MARKS["onset"][1]]
    if shown.labels is not None:
        colours = [_class_style(analysis.detector.classes, name)[1] for name in shown.labels]
    axes.vlines(shown.times, 0, 1, transform=axes.get_xaxis_transform(), colors=colours, lw=0.7, zorder=1)
    axes.set_ylabel("amplitude")


def _draw_spectrogram(axes: "Axes", windows: SpectrumWindows, read: Selection, rate: int, top: float) -> None:
    """Draw the spectrogram in decibels, on a logarithmic axis up to `top` hertz."""
    size, times, frames = windows.size, read.file_times(windows.times), windows.samples
    decibels = 20 * np.log10(np.abs(np.fft.rfft(frames * np.hanning(size))[:, 1:]) + 1e-9)
    loudest = max(decibels.max(), -_DYNAMIC_RANGE_DB)
    hertz = np.fft.rfftfreq(size, 1 / rate)[1:] * read.slow
    mesh = axes.pcolormesh(times, hertz, decibels.T, cmap="magma", rasterized=True)
    mesh.set_clim(loudest - _DYNAMIC_RANGE_DB, loudest)
    axes.set(yscale="log", ylabel="frequency (Hz)")
    axes.set_yticks([100, 1000, 10_000, 100_000], ["100", "1k", "10k", "100k"])
    axes.set_ylim(min(50 * read.slow, top / 4), top)


def _draw_strength(axes: "Axes", analysis: Analysis, onsets: Onsets) -> None:
    """Draw a method's strength, with its threshold or, if it has classes, with the peaks of each."""
    first, last = analysis.selection.relative_times(axes.get_xlim()).tolist()
    envelope = MinMaxColumns(analysis.detector.frame_rate, (first, last))
    envelope.add(analysis.strength.float().numpy(), 0)
    times, _, strength = envelope.columns()
    axes.plot(analysis.selection.file_times(times), strength, color="0.25", linewidth=0.8)
    if not (classes := analysis.detector.classes):
        axes.axhline(onsets.threshold, color="0.5", linestyle="--", linewidth=0.9, label="threshold")
    for name in classes:
        own = onsets.take((onsets.labels == name) & _is_shown(axes, onsets.times))
        marker, colour = _class_style(classes, name)
        # matplotlib leaves a label that begins with an underscore out of the legend.
        label = f"{' ' * name.startswith('_')}{literal(printable(name))} ({len(own.times)})"
        axes.plot(own.times, own.strengths, marker, color=colour, markersize=6, label=label, zorder=3)
    axes.set(ylabel="strength", ymargin=0.1)


def _draw_marks(axes: "Axes", analysis: Analysis, found: Onsets, truth: Labels | None, window: float) -> None:
    """Mark the onsets, as hits, false alarms and misses where the `truth` is known, and add the legend."""
    title = found.method + (f" ({found.selected_method})" if found.selected_method else "")
    classes, marked, unjudged = analysis.detector.classes, {}, found.times
    if truth is not None:
        labels = truth.select(analysis.selection.covers(truth.times))
        outcomes = match_onsets(*scored_times(labels, Labels.from_onsets(found)), window=window, merge=0)
        hits, false_alarms, misses = (each[_is_shown(axes, each)] for each in outcomes[:3])
        marked = {"hit": hits, "false alarm": false_alarms, "miss": misses}
        title += f"   F = {Score(len(hits), len(false_alarms), len(misses)).f_measure:.3f}"
        unjudged = unjudged[~labels.covers(unjudged)]
    if not classes and (truth is None or len(unjudged)):
        marked["onset"] = unjudged[_is_shown(axes, unjudged)]
    for kind, seconds in marked.items():
        marker, colour = _MARKS[kind]
        if classes or kind == "miss":
            # The classes' marks are on the peaks, so the outcomes go under them.
            heights = np.full(len(seconds), 0 if classes else found.threshold)
        else:
            heights = found.strengths[np.searchsorted(found.times, seconds)]
        axes.plot(seconds, heights, marker, color=colour, markersize=6, label=f"{kind} ({len(seconds)})")
    axes.set_title(title, loc="left", fontsize="medium")
    columns = 8 if classes else 4
    legend = axes.legend(
        loc="lower right", bbox_to_anchor=(1, 1), ncols=columns, frameon=False, fontsize="small", borderpad=0
    )
    # One row of it shares the title's line, which is already allowed for.
    legend.set_in_layout(len(legend.get_texts()) > columns)
