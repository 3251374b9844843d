import re
from pathlib import Path

import pytest

from lkis_stream.service.blocks import PER_MODEL, SAVED, TRANSIENT
from lkis_stream.training.options import TrainOptions

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
PYTHON_PAGE = (ROOT / "docs/python.md").read_text()


def test_the_python_examples_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", PYTHON_PAGE, re.DOTALL)), {})
    assert "500 firing value jumped to" in capsys.readouterr().out


def test_every_training_option_is_documented():
    assert set(TrainOptions.model_fields) <= set(re.findall(r"^\| `(\w+)` \|", PYTHON_PAGE, re.MULTILINE))


def test_the_architecture_page_names_real_files_and_every_block_of_the_daemon():
    page = (ROOT / "docs/architecture.md").read_text()
    paths = re.findall(r"`(\w+/\w[\w/]*(?:/|\.py))`", page)
    assert paths and [path for path in paths if not (ROOT / "lkis_stream" / path).exists()] == []
    assert [block.name for block in (*SAVED, *TRANSIENT, *PER_MODEL) if f"`{block.name}`" not in page] == []


def test_nothing_advises_installing_the_project_by_its_name():
    """It is not on PyPI, where that name would bring a stranger's package or nothing."""
    files = [*PAGES, *ROOT.glob("lkis_stream/**/*.py"), *ROOT.glob("bench/**/*.py"), ROOT / "deploy/Dockerfile"]
    advice = re.compile(r"\b(?:pipx?|uv)\b[\w ]* (?:install|add) (?:-\S+ )*\W?lkis[-_]stream")
    assert advice.search("pip install -U 'lkis-stream[train]'")
    assert [file.name for file in files if advice.search(file.read_text())] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
