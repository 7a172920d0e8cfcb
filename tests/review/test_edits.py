import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchonset.errors import UsageError
from torchonset.review.edits import Edits, as_times

# Close together, so that the marks reach their neighbours.
TIME = st.integers(0, 60).map(lambda step: step / 100)
STEP = st.tuples(st.sampled_from(["add", "delete", "move", "dismiss", "check", "uncheck"]), TIME, TIME)


@settings(max_examples=100, deadline=None)
@given(st.lists(TIME, max_size=15), st.lists(STEP, max_size=8))
def test_an_edit_changes_only_the_onset_that_it_names(found, steps):
    found, edits = as_times(found), Edits()
    expected = set(found.tolist())
    for action, one, other in steps:
        if action in ("delete", "move") and expected:
            one = min(expected, key=lambda time: abs(time - one))
            expected = expected - {one} | ({other} if action == "move" else set())
            edits = edits.delete(one, found) if action == "delete" else edits.move(one, other, found)
        elif action == "add":
            edits, expected = edits.add(one, found), expected | {one}
        elif action == "dismiss":
            edits = edits.dismiss(one, found)
        elif action == "check":
            edits = edits.check(min(one, other), max(one, other), found)
        elif action == "uncheck":
            edits = edits.uncheck(min(one, other), max(one, other), found)
        assert edits.onsets(found).tolist() == sorted(expected)


def test_another_detector_changes_neither_edits_nor_checked_stretches():
    found = as_times([1, 2, 3, 5, 6, 7])
    edits = Edits().delete(2.0, found).check(0.0, 4.0, found).move(5.0, 5.2, found).delete(6.0, found)
    other = as_times([0.5, 2, 3.02, 5.01, 5.22, 6.03, 8])
    assert edits.onsets(other).tolist() == [1, 3, 5.2, 8]


def test_unchecking_cuts_a_stretch():
    none = np.zeros(0)
    assert Edits().check(0.0, 9.0, none).uncheck(2.0, 3.0, none).checked.tolist() == [[0, 2], [3, 9]]


def test_only_an_onset_can_be_deleted():
    with pytest.raises(UsageError, match=r"no onset at 1\.500"):
        Edits().delete(1.5, as_times([1.0]))


def test_unchecking_gives_back_all_that_the_person_did_not_decide():
    found = as_times([1, 2, 3, 4])
    edits = Edits().add(1.0, found).check(0.0, 9.0, found).delete(2.0, found).move(3.0, 3.2, found)
    opened = edits.uncheck(0.0, 9.0, found)
    assert (opened.own.tolist(), opened.removed.tolist()) == ([1, 3.2], [2, 3])
    assert opened.onsets(as_times([2, 4.02, 5])).tolist() == [1, 3.2, 4.02, 5]
