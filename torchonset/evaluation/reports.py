"""Report evaluations as tables for people, or as JSON and CSV for programs."""

import csv
import io
import json
from collections.abc import Mapping, Sequence
from typing import Any

from torchonset.errors import printable
from torchonset.evaluation.comparison import Evaluation
from torchonset.evaluation.intervals import Interval
from torchonset.evaluation.scoring import Score
from torchonset.io.formats.csv import escape_formula

REPORT_FORMAT = "torchonset.evaluation"
REPORT_VERSION = 1

_HEADINGS = ("hits", "false", "missed", "precision", "recall", "F", "bias ms", "error ms")
_INTERVAL = "95% of F"


def render_table(
    evaluations: Sequence[Evaluation],
    *,
    by: str | None = None,
    per_file: bool = False,
    curves: bool = False,
    intervals: bool = False,
) -> str:
    """Make the tables that `torchonset evaluate` prints, with those of classes and confusions.

    Args:
        evaluations: The results of `evaluate`. If there are several, each gets a row.
        by: A column of the manifest; each of its values is also pooled.
        per_file: Add a row for each file, if there is one evaluation.
        curves: Add the scores at other thresholds and windows.
        intervals: Add the 95% interval of each F, and of each difference from the first evaluation.

    Example:
        >>> print(render_table(torchonset.evaluation.evaluate("corpus", ["hfc", "superflux"])))
        method     threshold  hits ...
    """
    if len(evaluations) == 1:
        tables = [_detail(evaluations[0], by, per_file, intervals)]
    else:
        tables = [_overview(evaluations, intervals)]
        tables += [_by_group(evaluations, by, intervals)] if by else []
        tables += [_differences(evaluations, by)] if intervals else []
    for each in evaluations:
        listed = {"class": each.by_class}
        if curves:
            listed["threshold"] = {f"{level:g}": score for level, score in each.by_threshold.items()}
            listed["window ms"] = {f"{1000 * window:g}": score for window, score in each.by_window.items()}
        for title, scores in listed.items():
            rows = [[key, *_cells(score)] for key, score in scores.items()]
            if rows and title == "class":
                mean = sum(score.f_measure for score in scores.values()) / len(scores)
                rows.append(["mean of the classes", *[""] * _HEADINGS.index("F"), f"{mean:.3f}"])
            tables.append(_align([f"{each.name}: {title}", *_HEADINGS], rows))
        rows = [[*names, str(count)] for names, count in each.confusions.most_common()]
        tables.append(_align([f"{each.name}: true class", "taken for", "times"], rows))
    return "\n\n".join(filter(None, tables))


def render_json(evaluations: Sequence[Evaluation], by: str | None, intervals: bool, **run: Any) -> str:
    """Make the JSON report. `run` holds its other keys: the settings, and the files that were left out."""
    results = [_result(each, by, evaluations[0] if intervals else None) for each in evaluations]
    document = {"format": REPORT_FORMAT, "version": REPORT_VERSION, **run, "results": results}
    return json.dumps(document, indent=2)


def render_pairs(evaluations: Sequence[Evaluation]) -> bytes:
    """Make a CSV table of the hits. The deviation is the estimate minus the reference, in seconds."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["method", "file", "reference", "estimate", "deviation"])
    for each in evaluations:
        for pair, matching in each.matchings:
            names = escape_formula(each.name), escape_formula(pair.name, is_path=True)
            for hit, error in zip(matching.hits.tolist(), matching.errors.tolist(), strict=True):
                writer.writerow([*names, *(f"{x:.6f}" for x in (hit - error, hit, error))])
    return text.getvalue().encode(errors="surrogateescape")


def _detail(evaluation: Evaluation, by: str | None, per_file: bool, intervals: bool) -> str:
    """Make the table of a single evaluation: its files, its groups, and the pooled and the best score."""

    def row(label: str, part: Evaluation) -> list[str]:
        return [label, *_cells(part.pooled), *([_range(part.interval())] if intervals else [])]

    rows = [[pair.name, *_cells(score)] for pair, score in evaluation.files] if per_file else []
    if by:
        rows += [row(f"{by} {value}", group) for value, group in evaluation.groups(by).items()]
    rows.append(row("pooled", evaluation))
    if evaluation.by_threshold:
        best = evaluation.best_threshold
        rows[-1][0] += "" if evaluation.threshold is None else f" at threshold {evaluation.threshold:g}"
        rows.append([f"best, at threshold {best:g}", *_cells(evaluation.by_threshold[best])])
    return _align(["file", *_HEADINGS, *[_INTERVAL] * intervals], rows)


def _overview(evaluations: Sequence[Evaluation], intervals: bool) -> str:
    """Make a table with a row for each of several evaluations."""
    rows = []
    for each in evaluations:
        row = [each.name, "-" if each.threshold is None else f"{each.threshold:g}", *_cells(each.pooled)]
        row += [_range(each.interval())] if intervals else []
        if each.by_threshold:
            row += [f"{each.by_threshold[each.best_threshold].f_measure:.3f}", f"{each.best_threshold:g}"]
        rows.append(row)
    return _align(["method", "threshold", *_HEADINGS, *[_INTERVAL] * intervals, "best F", "at"], rows)


def _by_group(evaluations: Sequence[Evaluation], by: str, intervals: bool) -> str:
    """Make a table of F, with a row for each evaluation and a column for each group."""

    def cell(group: Evaluation) -> str:
        return f"{group.pooled.f_measure:.3f}" + (f" {_range(group.interval())}" if intervals else "")

    rows = [[each.name, *map(cell, each.groups(by).values())] for each in evaluations]
    return _align([f"F by {by}", *evaluations[0].groups(by)], rows)


def _differences(evaluations: Sequence[Evaluation], by: str | None) -> str:
    """Make a table of how each later evaluation's F differs from the first's, with intervals."""

    def parts(evaluation: Evaluation) -> list[Evaluation]:
        return [evaluation, *(evaluation.groups(by).values() if by else ())]

    def cell(part: Evaluation, baseline: Evaluation) -> str:
        difference = part.pooled.f_measure - baseline.pooled.f_measure
        return f"{difference:+.3f} {_range(part.interval(baseline), '+')}"

    first, baselines = evaluations[0], parts(evaluations[0])
    rows = [[each.name, *map(cell, parts(each), baselines)] for each in evaluations[1:]]
    return _align([f"F minus that of {first.name}", "pooled", *(part.name for part in baselines[1:])], rows)


def _range(interval: Interval | None, sign: str = "") -> str:
    """Format an interval. With a `sign` of "+", positive ends show theirs too."""
    return "-" if interval is None else f"[{interval[0]:{sign}.3f}, {interval[1]:{sign}.3f}]"


def _cells(score: Score) -> list[str]:
    """Format a score as the cells under `_HEADINGS`."""
    errors = (score.mean_error, score.mean_absolute_error)
    return [
        *(str(count) for count in (score.hits, score.false_alarms, score.misses)),
        *(f"{ratio:.3f}" for ratio in (score.precision, score.recall, score.f_measure)),
        *(f"{1000 * error:.1f}" if score.hits else "-" for error in errors),
    ]


def _align(headings: list[str], rows: list[list[str]]) -> str:
    """Line up the cells of a table, whose rows may lack their last cells. With no rows, it is empty."""
    lines = [[*map(printable, row), *[""] * (len(headings) - len(row))] for row in (headings, *rows)]
    first, *others = (max(map(len, column)) for column in zip(*lines, strict=True))
    aligned = ("  ".join([row[0].ljust(first), *map(str.rjust, row[1:], others)]).rstrip() for row in lines)
    return "\n".join(aligned) if rows else ""


def _fields(score: Score) -> dict[str, float | None]:
    """Give a score's entries for JSON. Without hits, there are no errors of timing."""
    counts = ("hits", "false_alarms", "misses", "precision", "recall", "f_measure")
    errors = ("mean_error", "mean_absolute_error")
    return {name: getattr(score, name) if score.hits or name in counts else None for name in counts + errors}


def _listed(key: str, scores: Mapping[Any, Score]) -> list[dict[str, Any]]:
    """List scores for JSON, each with its own key under the name `key`."""
    return [{key: value, **_fields(score)} for value, score in scores.items()]


def _pooled_fields(evaluation: Evaluation, baseline: Evaluation | None) -> dict[str, Any]:
    """Give the pooled score. A `baseline` adds the interval of F, and the difference if it is another."""
    fields: dict[str, Any] = _fields(evaluation.pooled)
    if baseline is not None:
        fields["f_interval"] = evaluation.interval()
        if baseline is not evaluation:
            fields["f_difference"] = evaluation.pooled.f_measure - baseline.pooled.f_measure
            fields["f_difference_interval"] = evaluation.interval(baseline)
    return fields


def _result(evaluation: Evaluation, by: str | None, baseline: Evaluation | None) -> dict[str, Any]:
    """Give the entry of one evaluation in the JSON report."""
    result: dict[str, Any] = {
        "name": evaluation.name,
        "pooled": _pooled_fields(evaluation, baseline),
        "files": [{"name": pair.name, **_fields(score)} for pair, score in evaluation.files],
        "window_curve": _listed("window", evaluation.by_window),
    }
    if by:
        groups = evaluation.groups(by)
        baselines = groups if baseline is evaluation else baseline.groups(by) if baseline else {}
        result["groups"] = [
            {"group": value, **_pooled_fields(group, baselines.get(value))} for value, group in groups.items()
        ]
    if evaluation.by_class:
        confusions = evaluation.confusions.most_common()
        result["classes"] = _listed("class", evaluation.by_class)
        result["confusions"] = [{"true": true, "found": found, "count": n} for (true, found), n in confusions]
    if evaluation.by_threshold:
        best = evaluation.best_threshold
        result["threshold"] = evaluation.threshold
        result["best"] = {"threshold": best, **_fields(evaluation.by_threshold[best])}
        result["threshold_curve"] = _listed("threshold", evaluation.by_threshold)
    return result
