"""What makes an earlier output current, or out of date."""

import json
import runpy
from pathlib import Path

import pytest

from torchonset import create_detector
from torchonset.corpus.outputs.recipe import recipe_of
from torchonset.corpus.outputs.released import released_digest

RELEASE = runpy.run_path(Path(__file__).with_name("describe_release.py"))
DIGESTS = json.loads((RELEASE["STORED"] / "v2" / "digests.json").read_text())


def renamed(detector):
    """As after a refactoring: every class has another name, and every module one more attribute."""
    for module in detector.modules():
        module.__class__ = type(
            f"New{type(module).__name__}", (type(module),), {"__module__": "torchonset.new"}
        )
        module.added_setting = 3
    return detector


@pytest.mark.parametrize("name", DIGESTS)
def test_the_digests_of_the_second_release_are_reproduced(name, tmp_path):
    method, options = RELEASE["cases"](tmp_path)[name]
    digest = released_digest(
        create_detector(method, **options), RELEASE["OPTIONS"] | options, options.get("table")
    )
    assert digest == DIGESTS[name]


def test_no_digest_depends_on_names():
    options = RELEASE["OPTIONS"] | {"paper": True}
    assert (
        released_digest(renamed(create_detector("ica", paper=True)), options, None) == DIGESTS["ica --paper"]
    )
    for method in ("learned", "ica+hfc"):
        before = recipe_of(create_detector(method), {})
        assert recipe_of(renamed(create_detector(method)), {"new_option": None}) == before


def test_a_method_that_was_corrected_since_the_first_release_is_out_of_date():
    assert (
        released_digest(create_detector("hfc"), RELEASE["OPTIONS"], None)
        != "a54e2e0d086456c48863e01057716e73"
    )


def test_the_recipe_covers_weights_thresholds_options_and_tables(tmp_path):
    table, options = tmp_path / "table.yaml", {}
    table.write_text("fallback: {method: hfc}\nfamilies: {}")
    detector = create_detector("adaptive", table=table)
    digests = [recipe_of(detector, options, table=table).digest]
    for change in (
        lambda: next(detector.parameters()).data.add_(1e-3),
        lambda: setattr(detector, "threshold", 9),
        lambda: options.update(threshold=0.0),
        lambda: table.write_text("fallback: {method: hfc, min_gap: 0.1}\nfamilies: {}"),
    ):
        change()
        digests.append(recipe_of(detector, options, table=table).digest)
    assert len(set(digests)) == 5
    table.write_text(f"# a remark\n{table.read_text()}")
    assert recipe_of(detector, options, table=table).digest == digests[-1]
