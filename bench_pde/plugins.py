"""Loading adapter and problem files by path. Built-in and users' files take the same route."""

import ast
import io
import sys
import tokenize
import traceback
import types
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self, TypeVar

from bench_pde.errors import UsageError
from bench_pde.files import bundled, digest, read_text, write_text

Base = TypeVar("Base")

_MAIN_FILE = "main.txt"


def parse(path: Path) -> tuple[str, ast.Module]:
    """The text of a Python file and its syntax tree, without running it."""
    text = read_text(path)
    try:
        return text, ast.parse(text, str(path))
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        line, message = getattr(error, "lineno", 1), getattr(error, "msg", error)
        raise UsageError(f"{path}, line {line}: {type(error).__name__}: {message}") from None


def _code_lines(text: str, tree: ast.Module) -> list[str]:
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


def _imported_files(tree: ast.Module, folder: Path) -> list[Path]:
    """The non-empty modules in `folder` that `tree` imports. A package counts whole."""
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            names.add(node.module)
    found = []
    for name in sorted({name.partition(".")[0] for name in names} - {"bench_pde"}):
        found += [folder / f"{name}.py", *sorted((folder / name).rglob("*.py"))]
    return [path for path in found if path.is_file() and path.stat().st_size]


def _sources(path: Path) -> dict[Path, tuple[str, ast.Module]]:
    sources, waiting = {}, [path]
    while waiting:
        file = waiting.pop(0)
        if file not in sources:
            sources[file] = parse(file)
            waiting += _imported_files(sources[file][1], path.parent)
    return sources


def describe_failure(error: BaseException, path: Path) -> str:
    """One message for an exception, pointing at the last line of the plug-in that it passed."""
    text = str(error) if isinstance(error, UsageError) else f"{type(error).__name__}: {error}"
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        file = Path(frame.filename)
        if file == path or (file.parent == path.parent and file.is_absolute()):
            return f"{file.name}, line {frame.lineno}: {text}\n    {frame.line or ''}".rstrip()
    return text


@dataclass(frozen=True)
class Plugin:
    """A Python file, and the hash of its code and of the neighbouring modules that it imports."""

    path: Path
    digest: str
    text: str | None = field(default=None, compare=False, repr=False)
    """The file as it was hashed. This is what runs, even if the file is then edited or moved."""

    @classmethod
    def at(cls, path: Path | str) -> Self:
        file = Path(path).expanduser().absolute()
        sources = _sources(file)
        code = [_code_lines(*source) for source in sources.values()]
        return cls(file, digest(code), sources[file][0])

    @classmethod
    def kept(cls, code_digest: str, data_dir: Path) -> Self | None:
        """The copy that `keep` left in the data directory, if it is there and unchanged."""
        folder = data_dir / "plugins" / code_digest
        try:
            plugin = cls.at(folder / read_text(folder / _MAIN_FILE))
        except UsageError:
            return None
        return plugin if plugin.digest == code_digest else None

    @property
    def is_builtin(self) -> bool:
        return self.path.parent in (bundled("baselines"), bundled("datasets"))

    def keep(self, data_dir: Path) -> None:
        """Copy the code into the data directory, where workers and `verify` find it."""
        if self.is_builtin or self.kept(self.digest, data_dir):
            return
        folder = data_dir / "plugins" / self.digest
        for file, (text, _) in _sources(self.path).items():
            write_text(folder / file.relative_to(self.path.parent), text)
        write_text(folder / _MAIN_FILE, self.path.name)

    def located(self, data_dir: Path) -> Self:
        """This code as this machine has it: in place, built in, or else the kept copy."""
        builtins = [bundled(folder) / self.path.name for folder in ("baselines", "datasets")]
        for path in (self.path, *builtins):
            try:
                if (plugin := self.at(path)).digest == self.digest:
                    return plugin
            except UsageError:
                continue
        if kept := self.kept(self.digest, data_dir):
            return kept
        raise UsageError(
            f"{self.path.name} is missing or has changed, and the data directory has no copy; "
            "all machines need the same bench_pde and the same data directory"
        )

    def _module(self) -> types.ModuleType:
        name = f"bench_pde_plugin_{digest([str(self.path), self.digest])}"
        if name not in sys.modules:
            if not self.is_builtin and str(self.path.parent) not in sys.path:
                sys.path.append(str(self.path.parent))
            module = sys.modules[name] = types.ModuleType(name)
            module.__file__ = str(self.path)
            try:
                text = read_text(self.path) if self.text is None else self.text
                exec(compile(text, str(self.path), "exec"), vars(module))
            except (Exception, SystemExit) as error:
                del sys.modules[name]
                raise UsageError(describe_failure(error, self.path)) from None
        return sys.modules[name]

    def subclasses(self, base: type[Base]) -> list[type[Base]]:
        """The subclasses of `base` that the file defines and does not itself derive from."""
        module = self._module()
        found = {
            value
            for value in vars(module).values()
            if isinstance(value, type)
            and issubclass(value, base)
            and value.__module__ == module.__name__
        }
        leaves = [one for one in found if not any(one in other.__mro__[1:] for other in found)]
        return sorted(leaves, key=lambda leaf: leaf.__name__)

    def load(self, base: type[Base]) -> type[Base]:
        """Run the file, and return the one subclass of `base` that it defines."""
        found = self.subclasses(base)
        if len(found) != 1:
            names = ", ".join(one.__name__ for one in found) or "none"
            raise UsageError(
                f"{self.path.name} must define one subclass of bench_pde.{base.__name__}, "
                f"but it defines {names}"
            )
        return found[0]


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
