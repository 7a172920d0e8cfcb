"""Evaluations as a table for people, or as JSON for programs."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from torchonset.evaluation.comparison import Evaluation
from torchonset.evaluation.scoring import Score
from torchonset.io.annotations.pairing import Pairing

REPORT_FORMAT = "torchonset.evaluation"
REPORT_VERSION = 1

_HEADINGS = ("hits", "false", "missed", "precision", "recall", "F", "bias ms", "error ms")


def render_table(evaluations: Sequence[Evaluation], *, by: str | None, per_file: bool, curves: bool) -> str:
    """For one evaluation, its files and groups; for several, a row for each."""
    tables = [_detail(evaluations[0], by, per_file)] if len(evaluations) == 1 else _overview(evaluations, by)
    for each in evaluations if curves else ():
        if each.by_threshold:
            rows = [[f"{level:g}", *_cells(score)] for level, score in each.by_threshold.items()]
            tables.append(_align([f"{each.name}: threshold", *_HEADINGS], rows))
        rows = [[f"{1000 * window:g}", *_cells(score)] for window, score in each.by_window.items()]
        tables.append(_align([f"{each.name}: window ms", *_HEADINGS], rows))
    return "\n\n".join(tables)


def render_json(
    evaluations: Sequence[Evaluation],
    pairing: Pairing,
    errors: Sequence[str],
    *,
    window: float,
    merge: float,
    by: str | None,
) -> str:
    document = {
        "format": REPORT_FORMAT,
        "version": REPORT_VERSION,
        "window": window,
        "merge": merge,
        "results": [_result(each, by) for each in evaluations],
        "unpaired": [str(path) for path in (*pairing.lone_references, *pairing.lone_partners)],
        "errors": list(errors),
    }
    return json.dumps(document, indent=2)


def _detail(evaluation: Evaluation, by: str | None, per_file: bool) -> str:
    rows = [[pair.name, *_cells(score)] for pair, score in evaluation.files] if per_file else []
    if by:
        rows += [[f"{by} {value}", *_cells(score)] for value, score in evaluation.grouped(by).items()]
    rows.append(["pooled", *_cells(evaluation.pooled)])
    if evaluation.by_threshold:
        best = evaluation.best_threshold
        rows[-1][0] += f" at threshold {evaluation.threshold:g}"
        rows.append([f"best, at threshold {best:g}", *_cells(evaluation.by_threshold[best])])
    return _align(["file", *_HEADINGS], rows)


def _overview(evaluations: Sequence[Evaluation], by: str | None) -> list[str]:
    rows = []
    for each in evaluations:
        best = each.best_threshold
        at_best = [f"{each.by_threshold[best].f_measure:.3f}", f"{best:g}"]
        rows.append([each.name, f"{each.threshold:g}", *_cells(each.pooled), *at_best])
    tables = [_align(["method", "threshold", *_HEADINGS, "best F", "at"], rows)]
    if by:
        rows = [
            [each.name, *(f"{score.f_measure:.3f}" for score in each.grouped(by).values())]
            for each in evaluations
        ]
        tables.append(_align([f"F by {by}", *evaluations[0].grouped(by)], rows))
    return tables


def _cells(score: Score) -> list[str]:
    errors = (score.mean_error, score.mean_absolute_error)
    return [
        *(str(count) for count in (score.hits, score.false_alarms, score.misses)),
        *(f"{ratio:.3f}" for ratio in (score.precision, score.recall, score.f_measure)),
        *(f"{1000 * error:.1f}" if score.hits else "-" for error in errors),
    ]


def _align(headings: list[str], rows: list[list[str]]) -> str:
    first, *others = (max(map(len, column)) for column in zip(headings, *rows, strict=True))
    return "\n".join(
        "  ".join([row[0].ljust(first), *map(str.rjust, row[1:], others)]) for row in (headings, *rows)
    )


def _fields(score: Score) -> dict[str, float | None]:
    counts = ("hits", "false_alarms", "misses", "precision", "recall", "f_measure")
    errors = {
        name: getattr(score, name) if score.hits else None for name in ("mean_error", "mean_absolute_error")
    }
    return {name: getattr(score, name) for name in counts} | errors


def _listed(key: str, scores: Mapping[Any, Score]) -> list[dict[str, Any]]:
    return [{key: value, **_fields(score)} for value, score in scores.items()]


def _result(evaluation: Evaluation, by: str | None) -> dict[str, Any]:
    result: dict[str, Any] = {
        "name": evaluation.name,
        "pooled": _fields(evaluation.pooled),
        "files": [{"name": pair.name, **_fields(score)} for pair, score in evaluation.files],
        "window_curve": _listed("window", evaluation.by_window),
    }
    if by:
        result["groups"] = _listed("group", evaluation.grouped(by))
    if evaluation.by_threshold:
        best = evaluation.best_threshold
        result["threshold"] = evaluation.threshold
        result["best"] = {"threshold": best, **_fields(evaluation.by_threshold[best])}
        result["threshold_curve"] = _listed("threshold", evaluation.by_threshold)
    return result
