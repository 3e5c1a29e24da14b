"""scikit-learn's own tests, from the installed package, with our estimators swapped in."""

import re
import subprocess
import sys
from pathlib import Path

MODULES = ("test_coordinate_descent", "test_sparse_coordinate_descent", "test_quantile")


def test_changing_the_import_is_enough(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]))
    command = [sys.executable, "-m", "pytest", "-q", "--tb=no", "-p", "tests.estimators.swap"]
    command += ["--pyargs", *(f"sklearn.linear_model.tests.{name}" for name in MODULES)]
    report = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    counts = {word: int(n) for n, word in re.findall(r"(\d+) (\w+)", report.splitlines()[-1])}
    assert counts["passed"] > 200, report
    assert counts.get("failed", 0) <= 0.05 * (counts["passed"] + counts.get("failed", 0)), report
