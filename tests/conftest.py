import os
from pathlib import Path

import pytest

from metadamagenet.cli import main

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session")
def real_data():
    """The folder of real imagery, which is not part of the repository."""
    folder = Path(os.environ.get("METADAMAGENET_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"no real data in {folder}; set METADAMAGENET_DATA")
    return folder


@pytest.fixture(autouse=True)
def models_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("METADAMAGENET_MODELS", str(tmp_path / "models"))
    return tmp_path / "models"


@pytest.fixture
def cli(capsys):
    """Runs the command in this process, checks its exit status, and returns its `out` and `err`."""

    def run(*arguments, status=0):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert stop.value.code == status, printed.err
        return printed

    return run
