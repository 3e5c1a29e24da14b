"""Programs written for each release still run, and the files that it wrote still open."""

import copy
import dataclasses
import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone

import gpuls
from gpuls.cli import main
from tests.released import record

RELEASES = ["084fe3b", "d80e1b9"]


@pytest.fixture(scope="module", params=RELEASES)
def release(request):
    """The folder of what one release wrote."""
    return Path(__file__).with_name(request.param)


@pytest.fixture(scope="module")
def interface(release):
    return json.loads((release / "interface.json").read_text())


@pytest.fixture(scope="module")
def pickled(release):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Trying to unpickle")  # under another scikit-learn
        return pickle.loads((release / "objects.pickle").read_bytes())


def test_signatures(interface):
    current = record.signatures()
    for name, old in interface["signatures"].items():
        new = current[name]
        positional = [p for p in old if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert new[: len(positional)] == positional, name
        assert all(p in new for p in old), name
        assert all(p in old or p[2] != "required" for p in new), name


def test_statuses_and_flags(interface):
    assert set(interface["statuses"]) <= set(gpuls.Status)
    for command, old in interface["flags"].items():
        assert old.items() <= record.flags()[command].items()


@pytest.mark.parametrize("output", record.COMMANDS)
def test_output_files_keep_their_form(release, tmp_path, output):
    assert record.run(output, release, tmp_path) == 0
    old, new = (json.loads((f / f"{output}.json").read_text()) for f in (release, tmp_path))
    assert all(type(new[key]) is type(value) for key, value in old.items())
    assert (new["format"], new["status"]) == (1, old["status"])
    assert new["objective"] == pytest.approx(old["objective"])
    if output.endswith(".npy"):
        assert np.load(tmp_path / output) == pytest.approx(np.load(release / output))
        return
    old, new = (np.loadtxt(f / output, str, delimiter=",") for f in (release, tmp_path))
    labels = int(old[0, 0] == "name")
    assert (new[0].tolist(), new[:, :labels].tolist()) == (
        old[0].tolist(),
        old[:, :labels].tolist(),
    )
    assert new[1:, labels:].astype(float) == pytest.approx(old[1:, labels:].astype(float), abs=1e-7)


@pytest.mark.parametrize("output", record.COMMANDS)
def test_released_output_is_read_as_a_start(release, output):
    command, data, *rest = record.COMMANDS[output]
    assert main([command, str(release / data), *rest, "--x0", str(release / output)]) == 0


def test_pickled_results(pickled):
    for old, new in zip(pickled["results"], record.objects()["results"], strict=False):
        assert old.success
        assert "optimal" in repr(old)
        assert dataclasses.asdict(old).keys() == dataclasses.asdict(new).keys()
        assert old.x == pytest.approx(new.x, abs=1e-7)


def test_pickled_operators(pickled):
    for old, new in zip(pickled["operators"], record.objects()["operators"], strict=False):
        assert old @ np.eye(old.shape[1]) == pytest.approx(new @ np.eye(new.shape[1]))
        assert gpuls.solve_l1(old, old @ np.ones(old.shape[1]), 0.1).success


def test_pickled_estimators(pickled):
    for old, new in zip(pickled["estimators"], record.objects()["estimators"], strict=False):
        assert old.predict(record.A) == pytest.approx(new.predict(record.A), abs=1e-6)
        assert clone(old).get_params() == new.get_params()
        responses = record.D if type(old).__name__ == "MultiTaskLasso" else record.D[:, 0]
        assert copy.deepcopy(old).fit(record.A, responses).coef_.shape[-1] == 3
