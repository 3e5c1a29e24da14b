"""The package, installed outside the checkout. Its dependencies are borrowed from this Python."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def run(*command, **options):
    return subprocess.run(command, check=True, capture_output=True, text=True, **options).stdout


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_the_demo_runs(tmp_path, origin):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "gpuls", source / "gpuls", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    if origin == "wheel":
        run(sys.executable, "-m", "build", "--outdir", tmp_path, source)
        [package] = tmp_path.glob("*.whl")
    elif not shutil.which("git"):
        pytest.skip("git is not installed")
    else:
        for step in (["init"], ["add", "."], ["commit", "-m", "A copy"]):
            run("git", "-c", "user.name=test", "-c", "user.email=test@localhost", *step, cwd=source)
        package = f"git+{source.as_uri()}"
    run(sys.executable, "-m", "pip", "install", "--no-deps", "--target", site, package)
    there = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    assert run(sys.executable, "-c", "import gpuls; print(gpuls.__file__)", **there).startswith(
        str(site)
    )
    assert "status  optimal" in run(site / "bin" / "gpuls", "demo", "--size", "4096", **there)
    assert {"proximal.cu", "common.cuh"} <= set(os.listdir(site / "gpuls" / "backends" / "cuda"))
