"""The direction of imports that docs/architecture.md describes, read from the source."""

import ast
import graphlib
from pathlib import Path

import spikeinterface_adswtteo as sa

ROOT = Path(sa.__file__).parent
LAYERS = "_core _compat _sortings _signal preprocessing io detection encoding beer hybrid plots workflows cli".split()  # noqa: SIM905
MODULES = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in ROOT.rglob("*.py")}


def imports_of(module):
    """Also those inside functions, but not those for type checkers only."""
    tree = ast.parse(MODULES[module].read_text(encoding="utf-8"))
    tree.body = [one for one in tree.body if not (isinstance(one, ast.If) and "TYPE_CHECKING" in ast.dump(one.test))]
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = module.split(".")[: -node.level] + (node.module.split(".") if node.module else [])
            names = [".".join(base), *(".".join([*base, alias.name]) for alias in node.names)]
            yield from (name for name in names if name in MODULES)


def test_imports_point_one_way():
    def rank(module):
        # This lazy Recording is Adaptive-SWTTEO's energy. Stored provenance names its module, so it cannot move.
        module = "detection" if module == "preprocessing.energy" else module
        return LAYERS.index(module.partition(".")[0])

    layered = set(MODULES) - {"__init__", "registration"}
    assert [(one, other) for one in layered for other in imports_of(one) if rank(other) > rank(one)] == []
    assert "_signal.sampling" in set(imports_of("beer.compute"))


def test_no_folder_has_more_than_16_files():
    folders = {path.parent for path in MODULES.values()}
    sizes = {folder.name: sum(path.is_file() for path in folder.iterdir()) for folder in folders}
    assert {name: size for name, size in sizes.items() if size > 16} == {}


def test_no_modules_import_each_other():
    order = graphlib.TopologicalSorter({module: imports_of(module) for module in MODULES}).static_order()
    assert set(order) == set(MODULES)
