"""What can be learned from a Python file without running it."""

import ast
import io
import tokenize
from pathlib import Path

from bench_pde.errors import UsageError
from bench_pde.system.files import read_text

DOCUMENTED = (ast.Module, ast.ClassDef, ast.FunctionDef)


def parse(path: Path) -> tuple[str, ast.Module]:
    """Return the text of a Python file and its syntax tree, or raise UsageError for bad syntax."""
    text = read_text(path)
    try:
        return text, ast.parse(text, str(path))
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        line, message = getattr(error, "lineno", 1), getattr(error, "msg", error)
        raise UsageError(f"{path}, line {line}: {type(error).__name__}: {message}") from None


def code_lines(text: str, tree: ast.Module) -> list[str]:
    """Return the lines of a Python file without its comments, docstrings and blank lines."""
    lines = text.split("\n")
    for token in tokenize.generate_tokens(io.StringIO(text).readline):
        if token.type == tokenize.COMMENT:
            lines[token.start[0] - 1] = lines[token.start[0] - 1][: token.start[1]]
    for node in ast.walk(tree):
        if isinstance(node, DOCUMENTED) and ast.get_docstring(node):
            first, last = node.body[0].lineno, node.body[0].end_lineno or 0
            shares_line = getattr(node, "lineno", 0) == first or any(
                statement.lineno == last for statement in node.body[1:]
            )
            if not shares_line:
                lines[first - 1 : last] = [""] * (last - first + 1)
    return [line.rstrip() for line in lines if line.strip()]


def imported_names(tree: ast.Module) -> set[str]:
    """Return the top-level modules that a syntax tree imports by their absolute names."""
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            names.add(node.module)
    return {name.partition(".")[0] for name in names}


def string_constants(tree: ast.Module) -> list[str]:
    """Return all string constants in a syntax tree."""
    constants = (node.value for node in ast.walk(tree) if isinstance(node, ast.Constant))
    return [value for value in constants if isinstance(value, str)]


def _imported_files(tree: ast.Module, folder: Path) -> list[Path]:
    """Return the non-empty files in `folder` that a syntax tree imports, with packages in full."""
    candidates = []
    for name in sorted(imported_names(tree) - {"bench_pde"}):
        candidates += [folder / f"{name}.py", *sorted((folder / name).rglob("*.py"))]
    return [path for path in candidates if path.is_file() and path.stat().st_size]


def static_sources(path: Path) -> dict[Path, tuple[str, ast.Module]]:
    """Return the text and the tree of a file, and of the modules beside it that it imports."""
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
