"""The code that a series measures: a copy to run, and a digest that tells when it has changed."""

import ast
import hashlib
import io
import shutil
import subprocess
import tarfile
from collections.abc import Iterator
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from experiments.harness.series import ROOT, Series, Unavailable


def digest(*parts: object) -> str:
    return hashlib.blake2b(repr(parts).encode(), digest_size=5).hexdigest()


def copy_sparring(commit: str, folder: Path) -> None:
    """Put a release, or else the present source, in the folder. Edits then leave a pass alone."""
    if not commit:
        caches = shutil.ignore_patterns("__pycache__")
        shutil.copytree(ROOT / "sparring", folder / "sparring", ignore=caches)
        return
    command = ["git", "archive", commit, "sparring"]
    archive = subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")


def code_of(series: Series, folder: Path = ROOT) -> str:
    """What the series' rows say of their code, if sparring is the one in the folder."""
    if series.peer:
        try:
            return f"{series.peer} {version(series.peer)}"
        except PackageNotFoundError:
            raise Unavailable(f'it needs {series.peer}: pip install -e ".[benchmarks]"') from None
    if series.commit:
        return series.commit
    files = [*sorted((folder / "sparring").rglob("*.py")), *sorted(imported(series.module))]
    return digest(*map(_without_prose, files))


def imported(module: str) -> set[Path]:
    """The module's file, and those of the experiments that it imports, however indirectly.

    The harness only stores and shows results, so it is left out.
    """
    found: set[Path] = set()
    waiting = [module]
    while waiting:
        path = ROOT.joinpath(*waiting.pop().split(".")).with_suffix(".py")
        if path.exists() and path not in found and path.parent != Path(__file__).parent:
            found.add(path)
            waiting += _imports(ast.parse(path.read_text()))
    return found


def _imports(tree: ast.AST) -> Iterator[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("experiments."):
            yield node.module
            yield from (f"{node.module}.{each.name}" for each in node.names)


def _without_prose(path: Path) -> str:
    """The same for two files that differ only in docstrings, comments and layout."""
    tree = ast.parse(path.read_text())
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef | ast.AsyncFunctionDef):
            node.body = [each for each in node.body if not _is_docstring(each)]
    return ast.unparse(tree)


def _is_docstring(node: ast.AST) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
