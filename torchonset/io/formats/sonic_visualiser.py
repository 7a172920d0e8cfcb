"""Sonic Visualiser's layers, as CSV and as its own XML (`.svl`)."""

import math
from xml.parsers import expat

from torchonset.errors import AnnotationError
from torchonset.io.formats.fields import (
    join_lines,
    time_fields,
)
from torchonset.io.formats.marks import Contents, Hints, Marks, excerpt, line_error
from torchonset.onsets import Onsets


def write_csv(onsets: Onsets, units: str) -> bytes:
    # A numeric second column would import as a curve of values; a text label gives time instants.
    return join_lines(*(f"{time:.9f},onset" for time in onsets.times.tolist()))


def write_svl(onsets: Onsets, units: str) -> bytes:
    return join_lines(
        '<?xml version="1.0" encoding="UTF-8"?>',
        "<!DOCTYPE sonic-visualiser>",
        "<sv><data>",
        f'<model id="1" name="onsets" sampleRate="{onsets.sample_rate}" type="sparse" dimensions="1"'
        ' resolution="1" notifyOnAdd="true" dataset="0"/>',
        '<dataset id="0" dimensions="1">',
        *(f'<point frame="{frame}" label=""/>' for frame in time_fields(onsets, "samples")),
        "</dataset></data>",
        '<display><layer id="2" type="timeinstants" name="onsets" model="1"/></display></sv>',
    )


def recognises_svl(contents: Contents) -> bool:
    return contents.starts_with(r"<(\?xml|!DOCTYPE sonic|sv>)")


def read_svl(contents: Contents, hints: Hints) -> Marks:
    """The starts of the instants, notes, regions or boxes of the only layer, or of the one that is named."""
    if "<!ENTITY" in contents.text:
        raise AnnotationError("is XML that defines entities, which no Sonic Visualiser layer does")
    parser = expat.ParserCreate()
    models: list[dict[str, str]] = []
    layer_names: dict[str | None, str] = {}
    datasets: list[tuple[str | None, Marks]] = []

    def number(attributes: dict[str, str], name: str) -> float:
        try:
            return float(attributes.get(name, ""))
        except ValueError as error:
            raise line_error(parser.CurrentLineNumber, f"has no number as its {name!r}") from error

    def start_element(tag: str, attributes: dict[str, str]) -> None:
        if tag == "model" and attributes.get("type") == "sparse":
            if not 0 < number(attributes, "sampleRate") < math.inf:
                raise line_error(parser.CurrentLineNumber, "has no valid 'sampleRate'")
            models.append(attributes)
        elif tag == "layer":
            layer_names[attributes.get("model")] = attributes.get("presentationName") or attributes.get(
                "name", ""
            )
        elif tag == "dataset":
            datasets.append((attributes.get("id"), Marks()))
        elif tag == "point" and datasets:
            datasets[-1][1].add(number(attributes, "frame"), parser.CurrentLineNumber)

    parser.StartElementHandler = start_element
    try:
        parser.Parse(contents.text.strip(), True)
    except expat.ExpatError as error:
        raise line_error(error.lineno, f"is not valid XML ({expat.ErrorString(error.code)})") from error
    if not models:
        raise AnnotationError("is XML, but holds no Sonic Visualiser layer of points")
    names = [layer_names.get(model.get("id")) or model.get("name", "") for model in models]
    if len(models) > 1:
        models = [model for model, name in zip(models, names, strict=True) if name == hints.tier]
    if len(models) != 1:
        listed = ", ".join(map(excerpt, names[:10]))
        raise AnnotationError(f"has {len(names)} layers; choose one with --tier (it has {listed})")
    marks = dict(datasets).get(models[0].get("dataset"))
    if marks is None:
        raise AnnotationError("has a layer, but not the dataset with its points")
    marks.per_second = float(models[0]["sampleRate"])
    return marks
