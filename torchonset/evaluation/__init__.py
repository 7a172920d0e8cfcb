"""Score onsets against a reference, as MIREX and madmom do."""

from torchonset.evaluation.classes import count_confusions, score_classes
from torchonset.evaluation.comparison import Evaluation
from torchonset.evaluation.doubts import doubt_about_labels
from torchonset.evaluation.experiments import evaluate
from torchonset.evaluation.intervals import f_interval
from torchonset.evaluation.reports import render_table
from torchonset.evaluation.scoring import Matching, Score, match_onsets, merge_close, score_onsets
from torchonset.evaluation.sweep import threshold_curve, window_curve

__all__ = [
    "Evaluation",
    "Matching",
    "Score",
    "count_confusions",
    "doubt_about_labels",
    "evaluate",
    "f_interval",
    "match_onsets",
    "merge_close",
    "render_table",
    "score_classes",
    "score_onsets",
    "threshold_curve",
    "window_curve",
]
