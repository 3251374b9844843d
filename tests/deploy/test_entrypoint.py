"""The image's entry point, with stand-ins for the programs that describe the processor."""

import os
import subprocess
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "deploy/entrypoint.sh"


def start(folder, machine, has_flags=True, **variables):
    for name, body in {"uname": f"echo {machine}", "grep": f"exit {int(not has_flags)}"}.items():
        (folder / name).write_text(f"#!/bin/sh\n{body}\n")
        (folder / name).chmod(0o755)
    (folder / "built").mkdir()
    (folder / "built/loop.nbc").touch()
    environment = {"PATH": f"{folder}:{os.environ['PATH']}", "COMPILED_LOOPS": "built", "NUMBA_CACHE_DIR": "tmp/numba"}
    command = ["sh", SCRIPT, "sh", "-c", 'printf %s "$NUMBA_CPU_NAME"']
    return subprocess.run(command, env=environment | variables, cwd=folder, capture_output=True, text=True, check=True)


@pytest.mark.parametrize(
    ("machine", "has_flags", "chosen", "target"),
    [
        ("x86_64", True, "", "x86-64-v3"),
        ("aarch64", False, "", "generic"),
        ("x86_64", False, "", ""),
        ("x86_64", True, "znver4", "znver4"),
    ],
)
def test_the_built_loops_are_used_only_where_they_can_run(tmp_path, machine, has_flags, chosen, target):
    assert start(tmp_path, machine, has_flags, NUMBA_CPU_NAME=chosen).stdout == target
    assert (tmp_path / "tmp/numba/loop.nbc").exists() == (target != chosen)


def test_a_cache_that_cannot_be_written_does_not_stop_the_command(tmp_path):
    done = start(tmp_path, "x86_64", NUMBA_CACHE_DIR="uname/numba")
    assert done.stdout == "x86-64-v3" and "not writable" in done.stderr
