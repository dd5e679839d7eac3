import shutil

import pytest

from tests.released.observe import FROZEN


@pytest.fixture
def folder(tmp_path):
    """A copy, because even a reader leaves files beside a database."""
    return shutil.copytree(FROZEN, tmp_path / "frozen")
