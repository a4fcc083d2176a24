"""The rules of docs/architecture.md that ruff and import-linter do not hold."""

import ast
import graphlib
import inspect
import re
import typing

from tests.helpers import ROOT
from tests.surface import members, parameters, public

MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in (ROOT / "torchspdhg").rglob("*.py")
}


def imported(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom | ast.Import):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (prefix + a.name for a in node.names if "torchspdhg." in prefix + a.name)


def test_no_package_imports_anothers_private_names():
    found = [
        (module, name)
        for module, tree in MODULES.items()
        for name in imported(tree)
        if name.split(".")[1] != module.split(".")[1] and re.search(r"\._[a-z]", name, re.I)
    ]
    assert found == []


def test_no_exception_is_made_for_private_attributes():
    sources = (path.read_text("utf-8") for path in (ROOT / "torchspdhg").rglob("*.py"))
    assert not any(
        re.search(r"noqa[^\n]*SLF|getattr\((?!self)[\w.]+, ._", text) for text in sources
    )


def test_modules_import_each_other_in_no_cycle():
    def home(name):
        return name if name in MODULES else name.rpartition(".")[0]

    graph = {module: set(map(home, imported(tree))) for module, tree in MODULES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) >= len(MODULES)


def test_the_root_holds_only_public_modules():
    names = {path.stem for path in (ROOT / "torchspdhg").glob("*.py")}
    assert names == {"__init__", "__main__", "errors", "imaging", "problems"}


def test_public_parameters_have_named_types():
    bare = []
    for module, _, objects in public():
        for name, value in objects.items():
            found = members(value) if inspect.isclass(value) else ()
            for inner, member in [("", value), *found]:
                for p in [] if isinstance(member, property) else parameters(member):
                    bare += [f"{module}.{name}.{inner}({p.name})"] * (p.annotation is typing.Any)
    assert bare == []
