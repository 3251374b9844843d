import pytest

from lkis_stream.formats.history import ReadOptions, open_history


@pytest.fixture
def read(tmp_path):
    """Reads text, bytes or a path, and returns the history with all its rows."""

    def read(content, wanted=None, **options):
        path = content
        if isinstance(content, str | bytes):
            path = tmp_path / "history.dat"
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        with open_history(str(path), ReadOptions(**options), wanted) as history:
            return history, history.read_all()

    return read
