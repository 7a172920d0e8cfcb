import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchonset.errors import UsageError
from torchonset.review.edits import Edits, Peaks

# Close together, so that the marks reach their neighbours.
TIME = st.integers(0, 40).map(lambda step: step / 100)
STEP = st.tuples(st.sampled_from(["add", "delete", "move", "check"]), TIME, TIME)


def peaks_at(found, doubtful=()):
    found, doubtful = (np.array(sorted(times), float) for times in (found, doubtful))
    marked = np.union1d(found, doubtful)
    return Peaks(found, doubtful, marked, {time: {"": None} for time in marked.tolist()}, {})


@settings(max_examples=100, deadline=None)
@given(st.sets(TIME, max_size=12), st.sets(TIME, max_size=6), st.lists(STEP, max_size=8))
def test_an_edit_changes_only_the_onset_or_peak_that_it_names(found, doubtful, steps):
    peaks, edits = peaks_at(found, doubtful), Edits()
    own, undecided = set(), found | doubtful
    for action, one, other in steps:
        onsets = own | undecided & found
        if action == "add":
            edits, own, undecided = edits.add(peaks, one), own | {one}, undecided - {one}
        elif action == "delete" and one in own | undecided:
            edits, own, undecided = edits.delete(peaks, one), own - {one}, undecided - {one}
        elif action == "move" and one in onsets and other not in onsets:
            undecided -= {one} - own
            edits, own = edits.move(peaks, one, other), own - {one} | {other}
        elif action == "check" and one < other:
            inside = {time for time in undecided if one <= time <= other}
            edits, own, undecided = edits.check(peaks, one, other), own | inside & found, undecided - inside
        assert set(edits.own) == own and set(edits.undecided(peaks.marked)) == undecided - own
        assert set(edits.onsets(peaks)) == own | undecided & found


def test_another_model_changes_neither_edits_nor_checked_stretches():
    peaks = peaks_at([1, 2, 3, 5, 6, 7, 7.04])
    edits = Edits().delete(peaks, 2.0).check(peaks, 0.0, 4.0).move(peaks, 5.0, 5.2).delete(peaks, 6.0)
    other = peaks_at([0.5, 2, 3.02, 5.01, 5.22, 6.03, 7.01, 7.045, 8])
    assert sorted(edits.add(peaks, 7.0).onsets(other)) == [1, 3, 5.2, 7, 7.045, 8]


def test_unchecking_cuts_a_stretch():
    none = peaks_at([])
    assert Edits().check(none, 0.0, 9.0).uncheck(none, 2.0, 3.0).checked.tolist() == [[0, 2], [3, 9]]


def test_only_an_onset_is_deleted_and_none_is_moved_onto_another():
    with pytest.raises(UsageError, match=r"no onset at 1\.500"):
        Edits().delete(peaks_at([1.0]), 1.5)
    with pytest.raises(UsageError, match=r"one at 2\.000"):
        Edits().move(peaks_at([1.0, 2.0]), 1.0, 2.0)


def test_unchecking_gives_back_all_that_the_person_did_not_decide():
    peaks = peaks_at([1, 2, 2.03, 3, 4])
    edits = Edits().add(peaks, 1.0).check(peaks, 0.0, 9.0).delete(peaks, 2.0).move(peaks, 3.0, 3.2)
    opened = edits.uncheck(peaks, 0.0, 9.0)
    assert (sorted(opened.own), sorted(opened.onsets(peaks))) == ([1, 3.2], [1, 2.03, 3.2, 4])
    assert sorted(opened.onsets(peaks_at([2, 4.02, 5]))) == [1, 3.2, 4.02, 5]
