"""The examples, and the code in the README and the docs, run as they stand."""

import doctest
import inspect
import re
import runpy
import sys
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

import gpuls
from gpuls import distributed, estimators, generators, objectives, operators
from gpuls import torch as layers

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SNIPPET = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PUBLIC = [
    *(getattr(m, name) for m in (gpuls, operators, estimators, layers) for name in m.__all__),
    *(v for name, v in vars(generators).items() if name[0] != "_"),
    objectives.entropy,
    distributed.solve_batch,
]
PUBLIC = [v for v in PUBLIC if callable(v) and v.__module__.startswith("gpuls")]
PUBLIC.remove(generators.check_choice)


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_an_example_recovers_its_truth(path, tmp_path, monkeypatch, capsys):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(path))
    plt.close("all")
    assert float(capsys.readouterr().out.split()[-1]) < 0.1
    assert (tmp_path / f"{path.stem}.png").exists()


@pytest.mark.parametrize(
    "page", [p for p in PAGES if SNIPPET.search(p.read_text())], ids=lambda p: p.stem
)
def test_the_code_on_a_page_solves_its_problem(page):
    for snippet in SNIPPET.findall(page.read_text()):
        names = {}
        exec(snippet, names)
        if "assert" not in snippet:
            assert names["result"].success if "result" in names else names["model"].coef_.any()


@pytest.mark.parametrize("thing", PUBLIC, ids=lambda thing: thing.__name__)
def test_the_example_in_a_docstring_holds(thing):
    names = vars(sys.modules[thing.__module__]).copy()
    test = doctest.DocTestParser().get_doctest(thing.__doc__, names, thing.__name__, None, 0)
    failed, tried = doctest.DocTestRunner().run(test)
    assert tried
    assert not failed
    if inspect.isfunction(thing):
        assert "Returns\n" in thing.__doc__
        listed = thing.__doc__.partition("Parameters\n")[2]
        for name, parameter in inspect.signature(thing).parameters.items():
            is_rest = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
            assert is_rest or re.search(rf"\b{name}\b", listed), name


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
        assert (page.parent / target).exists()
