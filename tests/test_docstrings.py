"""Public names are documented, and their examples run as printed."""

import doctest
import inspect
import pathlib
import re

import matplotlib.pyplot as plt
import pytest

import pennylane_lindblad as qlb

PUBLIC = {name: getattr(qlb, name) for name in qlb.__all__ if name != "models"}
PUBLIC |= {f"models.{name}": getattr(qlb.models, name) for name in qlb.models.__all__}
METHODS = {
    f"{name}.{key}": getattr(item, key)
    for name, item in PUBLIC.items()
    if inspect.isclass(item)
    for cls in item.__mro__
    if cls.__module__.startswith(qlb.__name__)
    for key in vars(cls)
    if not key.startswith("_") and inspect.isroutine(getattr(item, key))
}
DOCS = {name: inspect.getdoc(item) or "" for name, item in (PUBLIC | METHODS).items()}


@pytest.mark.parametrize("name", DOCS)
def test_public_names_have_docstrings(name):
    # A dataclass without a docstring is given its signature as one.
    assert DOCS[name] and not DOCS[name].startswith(f"{name}(")
    if name in PUBLIC and not inspect.isclass(PUBLIC[name]):
        assert "\nReturns:\n" in DOCS[name] and "\nExamples:\n" in DOCS[name]


@pytest.mark.parametrize("name", [name for name, text in DOCS.items() if ">>>" in text])
def test_examples_print_what_they_show(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")
    outcome = doctest.DocTestRunner().run(
        doctest.DocTestParser().get_doctest(DOCS[name], {}, name, None, 0)
    )
    plt.close("all")
    assert outcome.attempted and not outcome.failed


def test_the_api_page_has_every_public_name():
    page = (pathlib.Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    listed = re.findall(r"^::: pennylane_lindblad\.(?:\w+\.)*(\w+)$", page, re.MULTILINE)
    assert not set(qlb.__all__) - set(listed)
    assert len(listed) == len(set(listed))
