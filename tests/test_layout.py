"""Imports between the library's folders point one way."""

import ast
import re

import pytest
from reference import ROOT

LIBRARY = ROOT / "polaron_jax"
# What each folder may import, apart from itself and the modules beside `__init__.py`.
ALLOWED = {
    "diagrams": set(),
    "xla": set(),
    "results": set(),
    "local": {"diagrams"},
    "models": {"xla"},
    "readers": {"models"},
    "probing": {"xla", "models"},
    "evaluate": {"diagrams", "xla", "models", "probing"},
    "plots": {"diagrams", "models", "results"},
}
ALLOWED["sampling"] = {"xla", "models", "probing", "evaluate", "results"}
ALLOWED["runtime"] = ALLOWED["sampling"] | {"diagrams", "sampling"}
ALLOWED["methods"] = ALLOWED["runtime"] | {"runtime"}
ALLOWED["observables"] = ALLOWED["methods"] | {"methods"}
ALLOWED["cli"] = ALLOWED["observables"] - {"methods"} | {"readers", "plots", "observables"}


def imported_folders(paths):
    names = []
    for path in paths:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
                names += [f"{node.module}.{alias.name}" for alias in node.names]
            elif isinstance(node, ast.Import):
                names += [alias.name for alias in node.names]
    return {name.split(".")[1] for name in names if name.startswith("polaron_jax.")} & set(ALLOWED)


def test_every_folder_has_a_place():
    assert {path.parent.name for path in LIBRARY.glob("*/__init__.py")} == set(ALLOWED)


@pytest.mark.parametrize("folder", ALLOWED)
def test_imports_point_one_way(folder):
    assert imported_folders((LIBRARY / folder).rglob("*.py")) - {folder} <= ALLOWED[folder]


def test_the_shared_modules_import_no_folder():
    assert not imported_folders(
        p for p in LIBRARY.glob("*.py") if p.stem not in ("__main__", "public")
    )


@pytest.mark.parametrize("method", [p.parent.name for p in LIBRARY.glob("methods/*/__init__.py")])
def test_no_method_imports_another(method):
    text = "".join(path.read_text() for path in (LIBRARY / "methods" / method).glob("*.py"))
    folders = {name for name in re.findall(r"polaron_jax\.methods\.(\w+)", text)}
    assert {name for name in folders if (LIBRARY / "methods" / name).is_dir()} <= {method}
