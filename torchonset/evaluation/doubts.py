"""Tell when a file that was read as labels is probably something else."""

from pathlib import Path

from numpy.typing import ArrayLike

from torchonset.evaluation.scoring import score_onsets
from torchonset.io.annotations import Labels
from torchonset.io.annotations.layouts import LABEL_SUFFIXES


def doubt_about_labels(path: Path, labels: Labels, found: ArrayLike) -> str | None:
    """Give a message if a text file's times agree with almost none of the onsets that a model found.

    A note such as "1.5 m from the mic" reads as a label, and only the recording can show that it is none.

    Args:
        path: The file. Only `.txt`, `.csv` and `.tsv` files that mark no checked stretches are doubted.
        labels: What was read from it.
        found: The model's onsets in the recording, in seconds.

    Example:
        >>> doubt_about_labels(Path("take.txt"), Labels([1.5]), [0.3, 0.9, 2.0])
        'take.txt: agrees with 0 of the 3 onsets that were found, so it may not hold labels of this recording'
    """
    name, score = path.name.lower(), score_onsets(labels.onsets, found)
    is_text = name.endswith((".txt", ".csv", ".tsv")) and not name.endswith(LABEL_SUFFIXES)
    # A few calls that are marked among many others are still labels. One or two times can agree by chance.
    agrees = score.precision > 0.25 or (score.hits > 2 and score.recall > 0.25)
    if agrees or not is_text or labels.checked is not None or not (score.false_alarms or score.misses):
        return None
    counts = f"{score.hits} of the {score.hits + score.false_alarms} onsets that were found"
    return f"{path}: agrees with {counts}, so it may not hold labels of this recording"
