"""Imports point one way: down the table in docs/development.md."""

import re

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


def test_no_test_file_imports_another():
    files = list((ROOT / "tests").rglob("*.py"))
    assert len(files) > 30
    for file in files:
        assert not re.findall(r"(?m)^(?:from|import) \S*test_", file.read_text()), file
