"""The rules of the layout that the import contracts cannot state."""

import ast
from collections import Counter
from pathlib import Path

import cosim

SOURCES = {
    path: ast.parse(path.read_text("utf-8")) for path in Path(cosim.__file__).parent.rglob("*.py")
}


def nodes(kind):
    return [
        (path, n) for path, tree in SOURCES.items() for n in ast.walk(tree) if isinstance(n, kind)
    ]


def test_no_two_classes_share_a_name():
    names = Counter(node.name for _, node in nodes(ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_a_private_attribute_is_read_only_in_the_folder_that_defines_it():
    defined = {
        (path.parent, n.attr) for path, n in nodes(ast.Attribute) if isinstance(n.ctx, ast.Store)
    }
    defined |= {(path.parent, node.name) for path, node in nodes(ast.FunctionDef)}
    strangers = [
        f"{path.name}: {ast.unparse(node)}"
        for path, node in nodes(ast.Attribute)
        if node.attr.startswith("_") and not node.attr.startswith("__") and node.attr != "_replace"
        if ast.unparse(node.value) not in ("self", "cls", "super()", "os")
        if (path.parent, node.attr) not in defined
    ]
    assert strangers == []
