"""The parts of Numba and llvmlite that they do not promise to keep. These tests say which has moved."""

import re
import tomllib
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
from packaging.requirements import Requirement

from lkis_stream.kernels import jit
from lkis_stream.kernels.lanes import LANES, add_product, larger, load, repeat, smaller, store

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "lkis_stream"


def sources(pattern):
    return [path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py") if re.search(pattern, path.read_text())]


@pytest.mark.parametrize("name", ["numba", "llvmlite"])
def test_the_version_is_bounded_and_only_one_folder_imports_it(name):
    wanted = map(Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"])
    (bounds,) = (each.specifier for each in wanted if each.name == name)
    assert version(name) in bounds and any(bound.operator == "<" for bound in bounds)
    assert {path.parts[0] for path in sources(rf"(?m)^\s*(from|import) {name}\b")} == {"kernels"}


def test_the_digest_covers_every_folder_that_holds_a_kernel_for_others_to_call():
    assert {path.parts[0] for path in sources(r"@inlined\b")} <= set(jit.KERNEL_FOLDERS)


def _double(values):
    values[0] *= 2


def test_the_cache_is_stamped_with_the_digest():
    index = getattr(getattr(jit.kernel(_double), "_cache", None), "_cache_file", None)
    stamp = getattr(index, "_source_stamp", None)
    assert stamp and stamp[-1] == jit._sources_digest(), "Numba's cache index has moved: see kernels/jit.py"


def test_kernels_count_no_references():
    compiled = jit.njit(**jit._OPTIONS)(_double)
    compiled(np.ones(1))
    assert "call void @NRT_incref" not in compiled.inspect_llvm(compiled.signatures[0])
    with pytest.raises(Exception, match="NRT"):  # the option `_nrt` has moved if this can allocate
        jit.njit(**jit._OPTIONS)(lambda: np.empty(3).size)()


def test_vector_instructions_equal_numpy():
    def clip(values, out):
        line = add_product(repeat(1), load(values, 1), repeat(2))
        store(out, 0, larger(smaller(line, repeat(3)), repeat(-2)))

    values, out = np.linspace(-3, 3, LANES + 1, dtype=np.float32), np.zeros(LANES, np.float32)
    jit.njit(**jit._OPTIONS)(clip)(values, out)
    np.testing.assert_allclose(out, np.clip(1 + 2 * values[1:], -2, 3), rtol=1e-6)


def test_an_announced_kernel_says_when_it_is_compiled(caplog):
    compiled, other = jit.announced(jit.njit(**jit._OPTIONS)(_double)), jit.njit(**jit._OPTIONS)(_double)
    for function in (compiled, other, compiled):
        function(np.ones(1))
    assert [message[:9] for message in caplog.messages] == ["Compiling"]
