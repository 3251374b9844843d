import pytest

from tests.console.rig import Console
from tests.service.conftest import site

__all__ = ["site"]


@pytest.fixture
def console(site):
    return Console(site)
