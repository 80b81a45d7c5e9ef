"""Each class of the package can be told by its name alone."""

import ast
from collections import Counter
from pathlib import Path

import fanova_jax


def test_no_class_name_is_used_twice():
    files = Path(fanova_jax.__file__).parent.rglob("*.py")
    nodes = (node for path in files for node in ast.walk(ast.parse(path.read_text("utf-8"))))
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert names["Anova"] == 1
    assert [name for name, count in names.items() if count > 1] == []
