"""What the manual says of the layout of the code."""

import ast
import graphlib
import pkgutil
import re
from pathlib import Path

import grimp
import pytest

import jaxtraffic
from jaxtraffic.io.models import MODEL_NAMES

PACKAGE = Path(jaxtraffic.__file__).parent
DOCS = Path(__file__).parents[1] / "docs"
MODEL_PAGES = "".join((DOCS / f"{model}.md").read_text(encoding="utf-8") for model in MODEL_NAMES)
GLOSSARY = (DOCS / "glossary.md").read_text(encoding="utf-8")
EQUATIONS = re.findall(r"^\|([^|]*)\|[^|]+\| `(\w+\.[\w.]+)` \|$", MODEL_PAGES, re.MULTILINE)
SYMBOLS = re.findall(r"^\| `(\w+)` \|[^|]+\|([^|]+)\|[^|]+\|$", GLOSSARY, re.MULTILINE)


def syntax_trees(folder):
    return {path: ast.parse(path.read_text(encoding="utf-8")) for path in folder.rglob("*.py")}


def test_no_modules_import_each_other_in_a_cycle_even_for_types():
    graph = grimp.build_graph("jaxtraffic", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert "jaxtraffic.core.outcome" in imports["jaxtraffic.cli.terminal"]  # This one is only for a type.
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(imports)


def test_every_module_and_class_has_a_docstring():
    missing = [
        (path.name, getattr(node, "name", "the module"))
        for path, tree in syntax_trees(PACKAGE).items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Module | ast.ClassDef) and not ast.get_docstring(node)
    ]
    assert missing == []


@pytest.mark.parametrize("model", MODEL_NAMES)
def test_every_model_has_the_same_files(model):
    usual = "problem build layout validation discretisation solver solution memory verification"
    assert set(usual.split()) <= {path.stem for path in (PACKAGE / model).iterdir()}


def test_each_equations_function_exists_and_has_its_number_in_its_docstring():
    assert len(EQUATIONS) > 60
    for numbers, name in EQUATIONS:
        docstring = pkgutil.resolve_name(f"jaxtraffic.{name}").__doc__
        assert all(number.strip() in docstring for number in numbers.split(",")), name


def test_each_name_in_the_glossary_is_one_of_its_package():
    assert len(SYMBOLS) > 30
    used = {}
    for package in {package for package, _ in SYMBOLS}:
        nodes = [node for tree in syntax_trees(PACKAGE / package).values() for node in ast.walk(tree)]
        used[package] = {getattr(node, key, None) for node in nodes for key in ("id", "name", "arg")}
    for package, names in SYMBOLS:
        assert set(re.findall(r"`(\w+)`", names)) <= used[package], names
