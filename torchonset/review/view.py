"""What the page is told about a recording's labels."""

from typing import Any

import numpy as np

from torchonset.evaluation import match_onsets
from torchonset.review.edits import Peaks, distances
from torchonset.review.files import ReviewFile, why_unwritable
from torchonset.review.model import Detection
from torchonset.review.store import Saved


def describe(file: ReviewFile, saved: Saved, detection: Detection, peaks: Peaks, by: str) -> tuple[Any, Any]:
    """Give the file's line in the list, and all that the page draws once the file is open.

    `by` is the identity of the model that found the onsets in `peaks`.
    """
    edits, model = saved.edits, detection.model
    onsets, own = edits.onsets(peaks), np.array(sorted(edits.own))
    doubtful, others = edits.undecided(peaks.doubtful), edits.undecided(np.array(sorted(peaks.sounds)))
    # Not matched one to one, as the model gives a single onset for the several labels of a chord.
    missed = own[distances(own, peaks.found) > edits.window].tolist()
    overruled = np.setdiff1d(peaks.found, others)
    rejected = match_onsets(own, overruled, window=edits.window, merge=0).false_alarms.tolist()
    checked, source = float(np.diff(edits.checked).sum()), saved.source.name if saved.source else ""
    saved_in = str(file.labels) if saved.model and saved.source == file.labels else ""
    drawn = {time: peaks.sounds[time] for time in (*doubtful, *rejected)} | onsets
    common = {"model": model.identity, "duration": detection.duration, "source": source, "saved": saved_in}
    state = "checked" if checked > max(detection.duration - 1e-3, 0) else "edited" if source else "new"
    counts = {"checked": checked, "doubtful": len(doubtful), "differences": len(missed + rejected)}
    return {"state": state, **common, **counts}, common | {
        "recording": detection.digest,
        "rate": detection.analysis.source_rate,
        "slow": file.selection.slow,
        "threshold": saved.thresholds.get(by, model.threshold),
        "earlier": by != model.identity,
        "usual": model.detector.threshold,
        "range": [model.lowest, max([2 * model.detector.threshold, *peaks.strengths.values()])],
        "own": own.tolist(),
        "detected": edits.undecided(peaks.found),
        "doubtful": doubtful,
        "missed": missed,
        "rejected": rejected,
        "peaks": [[time, peaks.strengths[time]] for time in others],
        "checked": edits.checked.tolist(),
        "names": model.detector.classes,
        "classes": [[time, list(filter(None, sounds))] for time, sounds in drawn.items() if any(sounds)],
        "differs": onsets != saved.onsets,
        "notice": saved.notice + why_unwritable(file.labels.parent),
    }
