"""Make and save matplotlib figures, and draw the curves of an evaluation."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from torchonset.errors import UsageError, import_extra
from torchonset.io.files.outputs import write_output

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from torchonset.evaluation.comparison import Evaluation

_PICTURE_SUFFIXES = (".png", ".svg", ".pdf")


def new_figure(width: float, height: float) -> "Figure":
    """Make a figure that needs no display, and leaves pyplot's state alone."""
    return import_extra("matplotlib.figure", "plot").Figure(figsize=(width, height), layout="constrained")


def literal(text: str) -> str:
    """Escape a name so that matplotlib does not take it for a formula."""
    return text.encode(errors="replace").decode().replace("$", r"\$")


def check_picture(path: Path) -> None:
    """Refuse a picture that could not be saved, before any work is done."""
    if path.suffix.lower() not in _PICTURE_SUFFIXES:
        raise UsageError(f"{path}: a picture's name must end in one of {', '.join(_PICTURE_SUFFIXES)}")
    import_extra("matplotlib", "plot")


def save_figure(figure: "Figure", path: Path) -> None:
    """Save a figure in the format that its path's suffix names."""
    check_picture(path)
    with write_output(path, "picture") as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=130)


def plot_curves(evaluations: Sequence["Evaluation"]) -> "Figure":
    """Draw precision against recall over the thresholds, and F against the window."""
    figure = new_figure(11, 4.6)
    trade_off, tolerance = figure.subplots(1, 2)
    lines = []
    for index, each in enumerate(evaluations):
        colour, dashes = f"C{index % 10}", ("-", "--", ":")[index // 10 % 3]
        scores = [score for score in each.by_threshold.values() if score.hits]
        trade_off.plot([s.recall for s in scores], [s.precision for s in scores], dashes, color=colour)
        trade_off.plot(each.pooled.recall, each.pooled.precision, "o", color=colour)
        windows = [1000 * window for window in each.by_window]
        lines += tolerance.plot(windows, [s.f_measure for s in each.by_window.values()], dashes, color=colour)
    trade_off.set(
        xlabel="recall", ylabel="precision", xlim=(0, 1.02), title="Thresholds (dot: the one in use)"
    )
    tolerance.set(xlabel="window (± ms)", ylabel="F", xlim=(0, None), title="Tolerance")
    for axes in (trade_off, tolerance):
        axes.set_ylim(0, 1.02)
        axes.grid(alpha=0.3)
    names = [literal(each.name) for each in evaluations]
    figure.legend(lines, names, loc="outside right upper", frameon=False, fontsize="small")
    return figure
