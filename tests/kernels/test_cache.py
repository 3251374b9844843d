"""A toy kernel is upgraded, and its cache on disk is damaged in the ways of a full disk or a power cut."""

import errno
import importlib.util
import sys
import time
from types import SimpleNamespace

import numpy as np
import pytest
from numba.core import caching, event

from lkis_stream.kernels import jit
from lkis_stream.service.monitoring.health import Health


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Loads the kernel as a new process would. Gives its answer, and whether it came from the cache."""
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    (source := tmp_path / "toy.py").write_text("def answer(out):\n    out[0] = RELEASE\n")

    def start(release):
        monkeypatch.setattr(jit, "_sources_digest", lambda: str(release))
        spec = importlib.util.spec_from_file_location("toy", source)
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "toy", module)
        module.RELEASE = release
        spec.loader.exec_module(module)
        (compiled := jit.kernel(module.answer))(out := np.zeros(1))
        return out[0], bool(compiled.stats.cache_hits)

    return start


def test_an_upgrade_on_a_full_disk_never_runs_the_code_from_before_it(start, monkeypatch, caplog):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    assert [start(1), start(1)] == [(1, False), (1, True)]
    with monkeypatch.context() as disk:
        disk.setattr(caching.IndexDataCacheFile, "_save_data", full)
        assert start(2) == (2, False)
    assert "No space left" in caplog.text
    assert [start(2), start(2)] == [(2, False), (2, True)]


@pytest.mark.parametrize("kept", [0, 40])
@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_file_that_was_cut_short_is_written_again(start, tmp_path, pattern, kept):
    start(1)
    (file,) = tmp_path.rglob(pattern)
    file.write_bytes(file.read_bytes()[:kept])
    assert [start(1), start(1)] == [(1, False), (1, True)]


def test_compiling_is_no_stall_but_idling_afterwards_is(start, monkeypatch):
    clock, verdicts = SimpleNamespace(monotonic=lambda: clock.now, now=time.monotonic()), []
    monkeypatch.setattr(jit, "time", clock)
    monkeypatch.setattr(jit._compilations, "changed_at", -np.inf)
    health = Health(60, clock.monotonic, jit.seconds_since_compiling)

    class SlowCompiler(event.Listener):
        def on_start(self, started):
            clock.now += 300
            verdicts.append(health.why_not_live())

        def on_end(self, ended):
            pass

    with event.install_listener("numba:compile", SlowCompiler()):
        start(1)
    assert {*verdicts, health.why_not_live()} == {None} and verdicts
    clock.now += 61
    assert "no progress" in health.why_not_live()
