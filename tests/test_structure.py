"""The layout rules that keep the code easy to find. Import layers are checked by `lint-imports`."""

import ast
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[1]
MODULES = {
    path: ast.parse(path.read_text(encoding="utf-8"))
    for package in ("controller", "forecast", "storage")
    for path in (ROOT / package).rglob("*.py")
}


def test_no_two_public_classes_share_a_name():
    names = Counter(node.name for tree in MODULES.values() for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1 and not name.startswith("_")] == []


def test_every_module_and_package_says_what_it_is():
    assert [path for path, tree in MODULES.items() if len((ast.get_docstring(tree) or "").split()) < 2] == []


def test_no_folder_has_over_fifteen_modules():
    sizes = Counter(path.parent for path in MODULES if path.name != "__init__.py")
    assert {folder: size for folder, size in sizes.items() if size > 15} == {}
