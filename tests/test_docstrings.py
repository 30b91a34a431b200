"""The manual's reference shows each public attribute's description as it was written."""

import ast
import inspect
import itertools
import re
import textwrap

import bench_pde
import bench_pde.nn


def attribute_descriptions(cls):
    """Yield the name and the description of each public attribute and property of a class."""
    tree = ast.parse(textwrap.dedent(inspect.getsource(cls)))
    for node in ast.walk(tree):
        if isinstance(node, ast.ClassDef):
            for statement, below in itertools.pairwise(node.body):
                if isinstance(statement, ast.Assign | ast.AnnAssign) and isinstance(
                    below, ast.Expr
                ):
                    yield re.match(r"\w+", ast.unparse(statement))[0], below.value.value
        elif isinstance(node, ast.FunctionDef):
            decorators = [ast.unparse(decorator) for decorator in node.decorator_list]
            if any("property" in decorator for decorator in decorators):
                yield node.name, ast.get_docstring(node) or ""


def test_no_description_of_an_attribute_is_taken_for_a_type():
    """Sphinx takes what stands before a colon on the first line for the attribute's type."""
    members = [
        getattr(module, name) for module in (bench_pde, bench_pde.nn) for name in module.__all__
    ]
    first_lines = {
        f"{cls.__name__}.{name}": re.sub(r"`[^`]*`", "", description.partition("\n")[0])
        for cls in members
        if inspect.isclass(cls) and cls.__module__.startswith("bench_pde.")
        for name, description in attribute_descriptions(cls)
        if not name.startswith("_")
    }
    assert {"Estimate.grid_error", "Baseline.inputs", "Case.varying"} <= first_lines.keys()
    assert [name for name, line in first_lines.items() if ":" in line] == []
