import numpy as np
import pytest

from gpuls.cli import main


@pytest.fixture
def gpuls(tmp_path, monkeypatch, capsys):
    """Runs a command in an empty folder, checks its exit code, and gives what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(line, code=0):
        found = main(line.split())
        out, err = capsys.readouterr()
        assert found == code, err
        return out + err

    return run


@pytest.fixture
def data(gpuls, rng):
    A = rng.standard_normal((12, 4))
    d = rng.standard_normal(12)
    np.savez("data.npz", A=A, d=d)
    return A, d
