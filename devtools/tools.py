"""What a test does when a program that it needs is missing."""

import os
import shutil
from typing import NoReturn

import pytest


def skip_or_fail(reason: str) -> NoReturn:
    if os.environ.get("CI", "").lower() == "true":
        pytest.fail(reason, pytrace=False)
    pytest.skip(reason)


def require_tool(*names: str, package: str) -> str:
    """The path of the first of `names` that is installed. `package` is the Debian package that provides it."""
    for name in names:
        if path := shutil.which(name):
            return path
    skip_or_fail(f"{names[0]} is not installed: apt-get install {package}")
