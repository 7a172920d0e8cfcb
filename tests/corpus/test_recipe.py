"""What makes an earlier output current or out of date, also one that a release stored."""

import os
import shutil
from pathlib import Path

import pyarrow.parquet
import pytest
from corpus_support import clip_bytes, contents, table_rows, write_archive, write_clip, write_clips

from torchonset import create_detector
from torchonset.core.resources import shipped_checkpoint
from torchonset.corpus import part, recipe
from torchonset.corpus.recipe import recipe_of
from torchonset.corpus.settings import Settings
from torchonset.corpus.tasks import Job

STORED = Path(__file__).parents[1] / "stored"
# The options that made each sample, from the folder `in` of the fixture below.
SAMPLES = {
    "superflux": "-m superflux -f parquet",
    "checkpoint.parquet": f"-m learned --checkpoint {STORED / 'v1' / 'fusion.safetensors'} --notes",
    "files": "-m superflux",
}


@pytest.fixture
def corpus(run):
    write_archive("in/s.tar", clip_bytes(2) | {"bad.wav": b"text" * 9})
    write_clips("in", ["a.wav", "b.wav"])
    for path in Path("in").iterdir():
        os.utime(path, ns=(10**18, 10**18))


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.parametrize("release", ["v3", "v4"])
def test_a_stored_run_resumes_without_new_work(run, corpus, release, name):
    """The samples were made in another folder, so they are also those of a project that was moved."""
    shutil.copytree(STORED / release / "corpus", ".", dirs_exist_ok=True)
    line = f"detect in --archives {SAMPLES[name]} --skip-existing -o"
    read = contents if name == "files" else table_rows
    before = read(name)
    assert "0 done, 4 skipped, 1 failed" in run(f"{line} {name}", 1).err and read(name) == before
    write_clip("in/b.wav", 2)
    printed = run(f"{line} {name}", 1).err
    assert (
        "1 done, 3 skipped, 1 failed" in printed
        and "backup" not in printed
        and read(name).keys() == before.keys()
    )
    if name != "files":
        run(f"{line} new-{name}", 1)
        assert pyarrow.parquet.read_table(name).schema == pyarrow.parquet.read_table(f"new-{name}").schema
        for key, row in table_rows(f"new-{name}").items():
            assert table_rows(name)[key]["times"] == pytest.approx(row["times"], abs=1e-4)


def test_a_run_with_weights_that_were_shipped_goes_on_with_them_as_its_checkpoint(run, corpus, monkeypatch):
    run("detect in -m learned -f parquet -o out")
    weights = shipped_checkpoint("learned")
    again = f"detect in -m learned -f parquet -o out --skip-existing --checkpoint {weights}"
    assert "other settings" in run(again, 2).err
    monkeypatch.setattr(
        recipe, "FORMER_WEIGHTS", {recipe_of(Job(create_detector(), None, Settings())).weights}
    )
    assert run(again).err.startswith("0 done, 2 skipped")


def test_the_first_stored_part_is_whole_and_a_newer_one_is_refused(run, corpus, monkeypatch):
    shutil.copytree(STORED / "v1" / "table", "out")
    assert all(map(part.is_unedited, Path("out").iterdir()))
    monkeypatch.setattr(part, "VERSION", 0)
    assert "from a newer torchonset" in run("detect in -f parquet -o out", 2).err


def digest(detector, **options):
    return recipe_of(Job(detector, None, Settings()), **options).digest


@pytest.mark.parametrize("method", ["learned", "ica+hfc"])
def test_no_digest_depends_on_names(method):
    detector = create_detector(method)
    before = digest(detector)
    for module in detector.modules():
        module.__class__ = type(
            f"New{type(module).__name__}", (type(module),), {"__module__": "torchonset.new"}
        )
        module.added_setting = 3
    assert digest(detector, new_option=None) == before


def test_the_recipe_covers_weights_thresholds_options_and_tables(tmp_path):
    table, options = tmp_path / "table.yaml", {}
    table.write_text("fallback: {method: hfc}\nfamilies: {}")
    detector = create_detector("adaptive", table=table)
    digests = [digest(detector, table=table)]
    for change in (
        lambda: next(detector.parameters()).data.add_(1e-3),
        lambda: setattr(detector, "threshold", 9),
        lambda: options.update(threshold=0.0),
        lambda: table.write_text("fallback: {method: hfc, min_gap: 0.1}\nfamilies: {}"),
    ):
        change()
        digests.append(digest(detector, table=table, **options))
    assert len(set(digests)) == 5
    table.write_text(f"# a remark\n{table.read_text()}")
    assert digest(detector, table=table, **options) == digests[-1]
