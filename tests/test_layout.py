"""The package's layout: each class has a name of its own, and no modules import each other in a cycle."""

import ast
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import irl_lightning as irl


def test_no_class_name_is_defined_twice():
    homes = defaultdict(list)
    for file in Path(irl.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.ClassDef):
                homes[node.name].append(str(file))
    assert "Result" in homes
    assert {name: files for name, files in homes.items() if len(files) > 1} == {}


def test_no_modules_form_a_cycle():
    """The graph includes imports inside functions, and those under TYPE_CHECKING."""
    graph = pytest.importorskip("grimp").build_graph("irl_lightning", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    order = list(TopologicalSorter(imports).static_order())  # raises a CycleError that lists the modules
    assert order.index("irl_lightning.results.report.page") < order.index("irl_lightning.results.result")
