"""Files that would take minutes or gigabytes are refused for a stated limit, in little memory."""

import tracemalloc

import pytest

from torchonset.errors import AnnotationError
from torchonset.io.annotations import read_onsets

GRID = '"ooTextFile"\n"TextGrid"\n0 4 <exists> 1\n"TextTier" "onsets" 0 4 1\n0.5 "{}"\n'


@pytest.mark.parametrize(
    ("start", "filler", "end", "limit"),
    [
        *(
            (*GRID.partition("{}")[:1], filler, '"\n', "100,000 characters")
            for filler in ("x", '""', "a few words and so on\n")
        ),
        ('time,label\n0.5,"', "x", "\n", "100,000 characters"),
        ("", "-", "", "100,000 characters"),
        ("MThd\0\0\0\6\0\0\0\1\1\0MTrk\x7f\0\0\0", "\1<@", "", "8 MB for a MIDI file"),
        ("[", "0,", "0]", "6,000,000 values"),
    ],
    ids=lambda value: repr(value[:8]),
)
def test_annotations(tmp_path, start, filler, end, limit):
    size = 13_000_000
    (tmp_path / "a").write_text(start + filler * (size // len(filler)) + end)
    tracemalloc.start()
    try:
        with pytest.raises(AnnotationError, match=f"over the limit of {limit}"):
            read_onsets(tmp_path / "a")
        assert tracemalloc.get_traced_memory()[1] < 7 * size
    finally:
        tracemalloc.stop()


def test_a_long_label_within_the_limit_is_read(tmp_path):
    (tmp_path / "a").write_text(GRID.format('say ""1.5""\n' * 5000))
    assert read_onsets(tmp_path / "a").tolist() == [0.5]


def test_xml_entities_are_not_expanded(tmp_path):
    (tmp_path / "a.svl").write_text('<?xml version="1.0"?><!DOCTYPE sv [<!ENTITY a "b">]><sv>&a;</sv>')
    with pytest.raises(AnnotationError, match="entities"):
        read_onsets(tmp_path / "a.svl")
