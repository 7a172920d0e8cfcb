"""Write Sonic Visualiser's layers as CSV, and write and read its own XML (`.svl`)."""

import math
from xml.etree import ElementTree
from xml.sax.saxutils import quoteattr

from torchonset.errors import AnnotationError
from torchonset.io.formats.csv import text_cell
from torchonset.io.formats.fields import join_lines, mark_texts, time_fields
from torchonset.io.formats.marks import Hints, Mark, Marks, line_error, only_tier, parse_number
from torchonset.onsets import Onsets


def write_csv(onsets: Onsets, units: str) -> bytes:
    """Write a time and a text on each line, with no header."""
    # A numeric second column would import as a curve of values; a text label gives time instants.
    texts = ["onset"] * len(onsets.times) if onsets.labels is None else map(text_cell, mark_texts(onsets))
    return join_lines(*map("{:.9f},{}".format, onsets.times, texts))


def write_svl(onsets: Onsets, units: str) -> bytes:
    """Write a layer of time instants, which are counted in samples."""
    texts = [""] * len(onsets.times) if onsets.labels is None else mark_texts(onsets)
    return join_lines(
        '<?xml version="1.0" encoding="UTF-8"?>',
        "<!DOCTYPE sonic-visualiser>",
        "<sv><data>",
        f'<model id="1" name="onsets" sampleRate="{onsets.sample_rate}" type="sparse" dimensions="1"'
        ' resolution="1" notifyOnAdd="true" dataset="0"/>',
        '<dataset id="0" dimensions="1">',
        *map('<point frame="{}" label={}/>'.format, time_fields(onsets, "samples"), map(quoteattr, texts)),
        "</dataset></data>",
        '<display><layer id="2" type="timeinstants" name="onsets" model="1"/></display></sv>',
    )


def read_svl(text: str, hints: Hints) -> Marks:
    """Read the instants, notes, regions or boxes of the only layer, or of the one that is named."""
    if "<!ENTITY" in text:
        raise AnnotationError("is XML that defines entities, which no Sonic Visualiser layer does")
    try:
        root = ElementTree.fromstring(text.strip())
    except ElementTree.ParseError as error:
        raise line_error(error.position[0], f"is not valid XML ({error.msg.partition(':')[0]})") from error
    layers = {each.get("model"): each.attrib for each in root.iter("layer")}
    models = [each.attrib | layers.get(each.get("id"), {}) for each in root.iterfind(".//*[@type='sparse']")]
    if not models:
        raise AnnotationError("is XML, but holds no Sonic Visualiser layer of points")
    names = [each.get("presentationName") or each.get("name", "") for each in models]
    found = [each for each, name in zip(models, names, strict=True) if len(names) == 1 or name == hints.tier]
    model = only_tier(found or models, names, "layers")
    dataset = {each.get("id"): each for each in root.iter("dataset")}.get(model.get("dataset"))
    if dataset is None or not 0 < parse_number(model.get("sampleRate")) < math.inf:
        raise AnnotationError("has a layer that lacks its dataset of points, or a valid 'sampleRate'")
    marks = []
    for count, point in enumerate(dataset.iter("point"), 1):
        if math.isnan(start := parse_number(point.get("frame"))):
            raise AnnotationError(f"point {count}: has no number as its 'frame'")
        marks.append(Mark(count, start, start + parse_number(point.get("duration")), point.get("label", "")))
    return Marks(marks, float(model["sampleRate"]), "point", may_be_numbered=True)
