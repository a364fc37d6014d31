"""The rules of WORKSPACE.md's layout that the import check does not hold."""

import ast
import pathlib

import wx_jax

PACKAGES = sorted(pathlib.Path(wx_jax.__file__).parent.rglob("__init__.py"))


def test_no_folder_has_more_than_15_modules():
    sizes = {str(init.parent): len(list(init.parent.glob("*.py"))) - 1 for init in PACKAGES}
    assert {folder: size for folder, size in sizes.items() if size > 15} == {}


def test_every_folder_says_what_it_knows():
    assert [init for init in PACKAGES if not ast.get_docstring(ast.parse(init.read_text()))] == []
