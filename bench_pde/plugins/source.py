"""Python files as text: what is known of them without running them."""

import ast
import io
import tokenize
import traceback
from pathlib import Path

from bench_pde.errors import UsageError
from bench_pde.files import bundled, read_text
from bench_pde.plugins.ownership import is_library


def parse(path: Path) -> tuple[str, ast.Module]:
    """The text of a Python file and its syntax tree, without running it."""
    text = read_text(path)
    try:
        return text, ast.parse(text, str(path))
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        line, message = getattr(error, "lineno", 1), getattr(error, "msg", error)
        raise UsageError(f"{path}, line {line}: {type(error).__name__}: {message}") from None


def code_lines(text: str, tree: ast.Module) -> list[str]:
    """The lines without comments, docstrings and blanks: those may change without a rerun."""
    lines = text.split("\n")
    for token in tokenize.generate_tokens(io.StringIO(text).readline):
        if token.type == tokenize.COMMENT:
            lines[token.start[0] - 1] = lines[token.start[0] - 1][: token.start[1]]
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(
            node
        ):
            first, last = node.body[0].lineno, node.body[0].end_lineno or 0
            shares_line = getattr(node, "lineno", 0) == first or any(
                statement.lineno == last for statement in node.body[1:]
            )
            if not shares_line:
                lines[first - 1 : last] = [""] * (last - first + 1)
    return [line.rstrip() for line in lines if line.strip()]


def imported_names(tree: ast.Module) -> set[str]:
    """The top-level modules that `tree` imports by their absolute names."""
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            names.add(node.module)
    return {name.partition(".")[0] for name in names}


def string_constants(tree: ast.Module) -> list[str]:
    constants = (node.value for node in ast.walk(tree) if isinstance(node, ast.Constant))
    return [value for value in constants if isinstance(value, str)]


def _imported_files(tree: ast.Module, folder: Path) -> list[Path]:
    """The non-empty modules in `folder` that `tree` imports. A package counts whole."""
    found = []
    for name in sorted(imported_names(tree) - {"bench_pde"}):
        found += [folder / f"{name}.py", *sorted((folder / name).rglob("*.py"))]
    return [path for path in found if path.is_file() and path.stat().st_size]


def static_sources(path: Path) -> dict[Path, tuple[str, ast.Module]]:
    """The file, and the modules beside it that its import statements lead to."""
    sources, waiting = {}, [path]
    while waiting:
        file = waiting.pop(0)
        if file not in sources:
            try:
                sources[file] = parse(file)
            except UsageError:
                # A package may hold a broken file that nothing imports.
                if file.parent == path.parent:
                    raise
                continue
            waiting += _imported_files(sources[file][1], path.parent)
    return sources


def describe_failure(error: BaseException, path: Path) -> str:
    """One message for an exception, pointing at the last line of the plug-in that it passed."""
    text = str(error) if isinstance(error, UsageError) else f"{type(error).__name__}: {error}"
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        file = Path(frame.filename)
        if file == path or (file.is_relative_to(path.parent) and not is_library(file)):
            return f"{file.name}, line {frame.lineno}: {text}\n    {frame.line or ''}".rstrip()
    return text


def default_name(path: Path) -> str:
    """The name that a plug-in has unless it gives itself one: my_model.py -> my-model."""
    return path.stem.replace("_", "-")


def builtin_files(folder: str) -> dict[str, Path]:
    return {default_name(path): path for path in sorted(bundled(folder).glob("*.py"))}


def declarations(path: Path) -> dict[str, object]:
    """The constants of a file's last class, and its docstring's first line, without running it."""
    _, tree = parse(path)
    found: dict[str, object] = {"summary": (ast.get_docstring(tree) or "").partition("\n")[0]}
    for statement in [node for node in tree.body if isinstance(node, ast.ClassDef)][-1].body:
        if isinstance(statement, ast.Assign):
            found[ast.unparse(statement.targets[0])] = ast.literal_eval(statement.value)
    return found
