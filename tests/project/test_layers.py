"""Imports point one way: down the table in docs/development.md."""

import graphlib
import re

import pytest
from support.checks import ROOT


def test_each_module_imports_only_those_below_it():
    manual = (ROOT / "docs/development.md").read_text()
    table = manual.split("| Module | Job |")[1].split("\n\n")[0]
    names = (row.split("|")[1] for row in table.splitlines()[2:])
    order = [name for row in names for name in re.findall(r"`(\w+)`", row)]
    modules = {file.stem for file in (ROOT / "src").glob("*.rs")}
    assert set(order) == modules - {"lib", "main", "harness"}
    for index, module in enumerate(order):
        files = [ROOT / f"src/{module}.rs", *(ROOT / "src" / module).rglob("*.rs")]
        text = "".join(file.read_text() for file in files)
        imports = " ".join(re.findall(r"crate::(\{.*?\}|\w+)", text))
        assert not set(re.findall(r"\w+", imports)) & set(order[:index]), module


@pytest.mark.parametrize("module", ["audit", "authz"])
def test_the_files_of_a_module_form_no_circle(module):
    files = {file.stem: file for file in (ROOT / "src" / module).glob("*.rs")}
    imports = {
        name: re.findall(r"(?m)^use super::(\w+)", file.read_text())
        for name, file in files.items()
    }
    # A name from the parent would hide where it comes from.
    assert {name for names in imports.values() for name in names} <= set(files)
    graphlib.TopologicalSorter(imports).prepare()


def test_no_test_file_imports_another():
    files = list((ROOT / "tests").rglob("*.py"))
    assert len(files) > 30
    for file in files:
        assert not re.findall(r"(?m)^(?:from|import) \S*test_", file.read_text()), file
