"""Within each folder of the package, its files and its folders import one way."""

import ast
from collections import defaultdict
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import qiskit_spam_pairs


def imports(package):
    """Pairs of an importing and an imported module, each as the parts of its path."""
    for path in package.rglob("*.py"):
        module = path.relative_to(package).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.ImportFrom) and node.level:
                source = (*module[: -node.level], *(node.module or "").replace(".", " ").split())
                yield from ((module, (*source, alias.name)) for alias in node.names)


def one_way_needs(package):
    needs = defaultdict(set)
    for importer, imported in imports(package):
        depth = next(i for i, part in enumerate(importer) if part != imported[i]) + 1
        needs[importer[:depth]].add(imported[:depth])
    TopologicalSorter(needs).prepare()  # raises if there is a cycle
    return needs


# A folder imports only from those after it. The modules at the top go wherever there is no cycle.
FOLDERS = [
    "primitives",
    "diagnostics",
    "storage",
    "testing",
    "inputs",
    "backends",
    "mitigation",
    "calibration",
    "model",
]


def test_imports_go_one_way():
    package = Path(qiskit_spam_pairs.__file__).parent
    assert {path.parent.name for path in package.glob("*/__init__.py")} == set(FOLDERS)
    needs = one_way_needs(package)
    assert ("backends",) in needs["inputs",]
    for place, folder in enumerate(FOLDERS):
        assert needs[folder,].isdisjoint((above,) for above in FOLDERS[:place]), folder


def test_folders_that_import_each_other_are_found(tmp_path):
    for own, other in ("ab", "ba"):
        (tmp_path / own).mkdir()
        (tmp_path / own / "user.py").write_text(f"from ..{other}.helper import name")
    with pytest.raises(CycleError):
        one_way_needs(tmp_path)
