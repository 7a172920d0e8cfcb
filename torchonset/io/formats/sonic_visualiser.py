"""Write Sonic Visualiser's layers as CSV, and write and read its own XML (`.svl`)."""

import math
from xml.etree import ElementTree
from xml.sax.saxutils import quoteattr

from torchonset.errors import AnnotationError
from torchonset.io.formats.csv import text_cell
from torchonset.io.formats.fields import join_lines, mark_texts, time_fields
from torchonset.io.formats.marks import Contents, Hints, Mark, Marks, excerpt, line_error
from torchonset.onsets import Onsets


def write_csv(onsets: Onsets, units: str) -> bytes:
    # A numeric second column would import as a curve of values; a text label gives time instants.
    texts = ["onset"] * len(onsets.times) if onsets.labels is None else map(text_cell, mark_texts(onsets))
    return join_lines(*map("{:.9f},{}".format, onsets.times, texts))


def write_svl(onsets: Onsets, units: str) -> bytes:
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


def read_svl(contents: Contents, hints: Hints) -> Marks | None:
    """Read the instants, notes, regions or boxes of the only layer, or of the one that is named."""
    if not contents.starts_with(r"<(\?xml|!DOCTYPE sonic|sv>)"):
        return None
    if "<!ENTITY" in contents.text:
        raise AnnotationError("is XML that defines entities, which no Sonic Visualiser layer does")
    try:
        root = ElementTree.fromstring(contents.text.strip())
    except ElementTree.ParseError as error:
        raise line_error(error.position[0], f"is not valid XML ({error.msg.partition(':')[0]})") from error
    layers = {each.get("model"): each.attrib for each in root.iter("layer")}
    models = root.findall(".//model[@type='sparse']")
    if not models:
        raise AnnotationError("is XML, but holds no Sonic Visualiser layer of points")
    shown = [model.attrib | layers.get(model.get("id"), {}) for model in models]
    names = [each.get("presentationName") or each.get("name", "") for each in shown]
    models = [each for each, name in zip(models, names, strict=True) if len(names) == 1 or name == hints.tier]
    if len(models) != 1:
        listed = ", ".join(map(excerpt, names[:10]))
        raise AnnotationError(f"has {len(names)} layers; choose one with --tier (it has {listed})")
    dataset = {each.get("id"): each for each in root.iter("dataset")}.get(models[0].get("dataset"))
    rate = _number(models[0], "sampleRate", "the layer")
    if dataset is None or not 0 < rate < math.inf:
        raise AnnotationError("has a layer that lacks its dataset of points, or a valid 'sampleRate'")
    marks = []
    for count, point in enumerate(dataset.iter("point"), 1):
        start = _number(point, "frame", f"point {count}")
        end = start + _number(point, "duration", f"point {count}", default="0")
        marks.append(Mark(count, start, end, point.get("label", "")))
    return Marks(marks, rate, "point", may_be_numbered=True)


def _number(element: ElementTree.Element, name: str, place: str, default: str = "") -> float:
    try:
        return float(element.get(name, default))
    except ValueError as error:
        raise AnnotationError(f"{place}: has no number as its {name!r}") from error
