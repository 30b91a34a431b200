"""The command `list`, which reads the built-ins' files without running them."""

import tomllib
from typing import Any

from bench_pde.system.files import builtin_suites, read_text
from bench_pde.system.plugins.built_in import builtin_files, declarations


def list_builtins() -> None:
    """List the built-in suites, cases and models."""
    suites = {name: tomllib.loads(read_text(path)) for name, path in builtin_suites().items()}
    print("Suites")
    for name, suite in suites.items():
        print(f"  {name:<17}{suite['description']}")
    print("\nCases (any other p that fits the problem works too)")
    for name, path in builtin_files("datasets").items():
        problem: dict[str, Any] = declarations(path)
        print(f"  {', '.join(f'{name}-{p}' for p in problem['standard_p'])}")
        print(f"      {problem['summary']}")
    print("\nModels")
    models = builtin_files("baselines")
    width = max(map(len, models)) + 2
    for name, path in models.items():
        model = declarations(path)
        print(f"  {name:<{width}}{model.get('track', 'learned')!s:<9}{model['summary']}")
    print("\nVariants (built-in models to which a suite gives other options)")
    for name, suite in suites.items():
        if variants := [
            variant for variant, table in suite.get("options", {}).items() if "model" in table
        ]:
            print(f"  {name:<17}{', '.join(variants)}")
