"""The package's shape: imports run one way, and the public names are documented."""

import ast
import graphlib
import inspect
import pathlib
import re

import pytest

import pennylane_lindblad as qlb

ROOT = pathlib.Path(__file__).parents[1]
PACKAGE = "pennylane_lindblad"
LAYERS = ["model", "ansatz", "estimators", "methods", "evolution", "tracing", "stationary"]
"""Each subpackage may import those before it."""

FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / PACKAGE).rglob("*.py")
}
PUBLIC = {name: getattr(qlb, name) for name in qlb.__all__}
PUBLIC |= {f"models.{name}": getattr(qlb.models, name) for name in qlb.models.__all__}


def imports(module):
    """The package's modules that `module` imports, inside functions too."""
    found = set()
    for node in ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in FILES else node.module for name in names}
    return found & FILES.keys()


def import_graph(depth=None):
    """Who imports whom, with names cut to `depth` parts below the package."""
    graph = {}
    for module in FILES:
        source, *targets = (".".join(m.split(".")[1:][:depth]) for m in (module, *imports(module)))
        graph.setdefault(source, set()).update(set(targets) - {source})
    return graph


@pytest.mark.parametrize("depth", [1, 2, None], ids=["subpackages", "nested", "modules"])
def test_imports_have_no_cycle(depth):
    graph = import_graph(depth)
    assert "result" in graph["dynamics"]
    graphlib.TopologicalSorter(graph).prepare()  # Its CycleError names the cycle.


def test_subpackages_import_only_earlier_ones():
    assert {path.parent.name for path in (ROOT / PACKAGE).glob("*/__init__.py")} == set(LAYERS)
    graph = import_graph(1)
    for index, layer in enumerate(LAYERS):
        assert not graph[layer] & set(LAYERS[index:]), layer


@pytest.mark.parametrize("name", PUBLIC)
def test_public_names_have_docstrings(name):
    item = PUBLIC[name]
    # A dataclass without a docstring is given its signature as one.
    assert item.__doc__ and not item.__doc__.startswith(f"{name}(")
    if inspect.isclass(item):
        members = (key for key in vars(item) if not key.startswith("_"))
        routines = (key for key in members if inspect.isroutine(getattr(item, key)))
        assert not [key for key in routines if not inspect.getdoc(getattr(item, key))]


def test_the_api_page_has_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    listed = re.findall(rf"^::: {PACKAGE}\.(?:\w+\.)*(\w+)$", page, re.MULTILINE)
    assert not set(qlb.__all__) - set(listed)
    assert len(listed) == len(set(listed))
