"""Files that would take minutes or gigabytes are refused for a stated limit, in little memory."""

import tracemalloc

import pytest

from torchonset.errors import AnnotationError, ConfigError
from torchonset.io.annotations import read_onsets
from torchonset.io.files.yaml_files import read_yaml

GRID = '"ooTextFile"\n"TextGrid"\n0 4 <exists> 1\n"TextTier" "onsets" 0 4 1\n0.5 "{}"\n'


def nested_aliases(levels, width, form="[{}]"):
    lines = [f"a{n + 1}: &a{n + 1} " + form.format(", ".join([f"*a{n}"] * width)) for n in range(levels)]
    return "\n".join(["a0: &a0 {x: 1}", *lines])


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        (nested_aliases(9, 9), "10,000 values"),
        (nested_aliases(20, 2, "{{<<: [{}]}}"), "10,000 values"),
        (nested_aliases(60, 1), "50 levels"),
        ("a: &a [1, *a]", "50 levels"),
        ("a: " + "[" * 5000 + "]" * 5000, "50 levels"),
        ("a:\n" + "- " * 5000 + "1", "50 levels"),
        ("a: " + "x" * 300_000, "256 KB"),
    ],
    ids=lambda value: value[:12],
)
def test_yaml(tmp_path, text, limit):
    (tmp_path / "a.yaml").write_text(text)
    with pytest.raises(ConfigError, match=f"a.yaml: is over the limit of {limit}"):
        read_yaml(tmp_path / "a.yaml", version=1)


def test_ordinary_aliases_and_merges_are_read(tmp_path):
    (tmp_path / "a.yaml").write_text("a: &a {x: 1, y: [2]}\nb: {<<: *a, x: 3}\nc: [*a, *a]\n")
    a = {"x": 1, "y": [2]}
    assert read_yaml(tmp_path / "a.yaml", version=1) == {"a": a, "b": a | {"x": 3}, "c": [a, a]}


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
