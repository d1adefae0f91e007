import pytest

from tests.gate import standins


@pytest.fixture
def study(tmp_path, monkeypatch):
    """Makes a `Study` whose verdicts are stand-ins."""
    standins.install(monkeypatch)
    return lambda images=(): standins.Study(tmp_path, images)
