"""Users' text stays text in file names and CSV."""

import unicodedata
from pathlib import Path

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from lkis_stream.formats.csv_output import open_output
from lkis_stream.formats.escaping import escape, unescape
from lkis_stream.formats.model_folder import FALLBACK, file_name


@settings(derandomize=True)
@given(st.text(), st.text())
@example("../../etc/passwd", "..%2F..%2Fetc%2Fpasswd")
@example("_default", "")
@example("é" * 300, "é" * 301)
def test_keys_get_safe_and_distinct_file_names(one, other):
    name = file_name(one)
    assert Path(name).name == name != FALLBACK and name[0] != "." and len(name.encode()) < 230
    assert (name == file_name(other)) == (unicodedata.normalize("NFC", one) == unicodedata.normalize("NFC", other))


def test_file_names_stay_as_they_are_on_disk():
    assert [file_name(key) for key in ("pump-7", "hall 2/é")] == ["pump-7.lkis", "hall%202%2F%C3%A9.lkis"]


@settings(derandomize=True)
@given(st.text(alphabet="'=+-@ \t\ra1"))
def test_escaping_disarms_formulas_and_can_be_undone(text):
    assert not escape(text).lstrip(" ").startswith(tuple("=+-@\t\r"))
    assert unescape(escape(text)) == text


def test_a_failed_run_leaves_the_old_file(tmp_path):
    path = tmp_path / "scores.csv"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), open_output(path) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert [(item.name, item.read_text()) for item in tmp_path.iterdir()] == [("scores.csv", "old")]
