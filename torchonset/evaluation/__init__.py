"""Scoring onsets against a reference, as MIREX and madmom do."""

from torchonset.evaluation.comparison import Evaluation
from torchonset.evaluation.experiments import evaluate
from torchonset.evaluation.intervals import f_interval
from torchonset.evaluation.reports import render_table
from torchonset.evaluation.scoring import (
    Matching,
    Score,
    match_onsets,
    merge_close,
    score_onsets,
    threshold_curve,
    window_curve,
)

__all__ = [
    "Evaluation",
    "Matching",
    "Score",
    "evaluate",
    "f_interval",
    "match_onsets",
    "merge_close",
    "render_table",
    "score_onsets",
    "threshold_curve",
    "window_curve",
]
