"""Text in the encodings that people save it in, and the YAML files that they edit."""

import pytest

from torchonset.errors import AnnotationError, ConfigError
from torchonset.io.files.text import decode_text
from torchonset.io.files.yaml_files import read_yaml, with_overrides


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "a.yaml").write_text(text, "utf-8")
        return read_yaml(tmp_path / "a.yaml", version=1)

    return read


@pytest.mark.parametrize("rows", [1, 2, 500])
@pytest.mark.parametrize("label", ["a", "été.wav", "“x”", "°", "€", "½", "C♯4", "太鼓", "🥁", "#$%&"])
def test_labels_are_decoded_whether_or_not_they_look_like_prose(label, rows):
    text = f"0.575;{label}\n" * rows
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"):
        if encoding != "cp1252" or "?" not in text.encode(encoding, "replace").decode(encoding):
            assert decode_text(text.replace("\n", "\r\n").encode(encoding)) == text


@pytest.mark.parametrize("encoding", ["shift_jis", "gbk", "euc_kr"])
def test_another_code_page_garbles_no_digit(encoding):
    lines = decode_text("0.5,太鼓、\n1.25,太鼓\n".encode(encoding)).split("\n")
    assert [line.partition(",")[0] for line in lines] == ["0.5", "1.25", ""]


@pytest.mark.parametrize("data", [b"0.5\n\0\0\0", "0.5\n".encode("utf-16-le"), "0.5\n".encode("utf-16")[:-1]])
def test_what_is_no_text_is_refused(data):
    with pytest.raises(AnnotationError, match="not a text file in UTF-8"):
        decode_text(data)


def nested_aliases(levels, width, form="[{}]"):
    lines = [f"a{n + 1}: &a{n + 1} " + form.format(", ".join([f"*a{n}"] * width)) for n in range(levels)]
    return "\n".join(["a0: &a0 {x: 1}", *lines])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (nested_aliases(9, 9), "limit of 10000, in"),
        (nested_aliases(20, 2, "{{<<: [{}]}}"), "limit of 10000, in"),
        ("a: &a [1, *a]", "recursive aliases"),
        ("a: " + "[" * 300 + "]" * 300, "nest"),
        ("a: " + "[" * 5000 + "]" * 5000, "nest"),
        ("a:\n" + "- " * 5000 + "1", "nest"),
        ("a: " + "x" * 300_000, "limit of 256 KB"),
        ("a: 1\na: 2", "line 2: .* duplicate key a"),
        ("é: $太\na:\n\tb: 1", r"line 3: not valid YAML: .*, in '\\tb: 1'"),
        *((f"a: {value}", "not valid YAML") for value in ("!!int x", "!!bool 2", "!!timestamp x")),
        *((text, "expected lines of `key: value`") for text in ("", "words", "- a: 1")),
        ("version: '1'", "must be a number"),
        ("version: 2", "upgrade torchonset"),
    ],
    ids=lambda value: value[:12],
)
def test_a_bad_file_is_refused_in_one_line_without_the_librarys_advice(read, text, cause):
    with pytest.raises(ConfigError, match=f"a.yaml: .*{cause}") as raised:
        read(text)
    assert not any(word in str(raised.value).lower() for word in ("\n", "omegaconf", "max_yaml"))


def test_ordinary_aliases_and_merges_are_read(read):
    a = {"x": 1, "y": [2]}
    assert read("a: &a {x: 1, y: [2]}\nb: {<<: *a, x: 3}\nc: [*a, *a]\n") == {
        "a": a,
        "b": a | {"x": 3},
        "c": [a, a],
    }


@pytest.mark.parametrize("text", ["${", "${a}", "${oc.env:HOME}/x", "\\${a}", "$5", "???", "2026-02-30"])
def test_text_stays_text(read, text):
    settings = read(f"a: {text}\nb: ['{text}']\n")
    assert settings == {"a": text, "b": [text]}
    assert with_overrides(settings, [f"c.d={text}"]) == settings | {"c": {"d": text}}


def test_an_override_replaces_a_value_of_any_kind():
    settings = {"a": {"b": {"x": 1}, "c": 1}, "list": [1, 2], "rate": 1}
    changed = with_overrides(settings, ["a.b={y: 2}", "list=[3]", "rate=1e-3", "name=a=b"])
    assert changed == {"a": {"b": {"y": 2}, "c": 1}, "list": [3], "rate": 0.001, "name": "a=b"}
    assert settings["a"]["b"] == {"x": 1}


@pytest.mark.parametrize("override", ["steps", "a=[1", "a=!!int x"])
def test_a_bad_override_shows_how_to_write_one(override):
    with pytest.raises(ConfigError, match="write it like"):
        with_overrides({}, [override])
