"""A leaderboard is computed from records alone, so writing one must not wait for PyTorch."""

import subprocess
import sys

from support import ROOT

LOAD_PAGES = """
import importlib, sys
for name in sys.argv[1:]:
    importlib.import_module(name)
assert "torch" not in sys.modules
"""


def test_the_code_of_the_pages_imports_no_torch():
    package = ROOT / "bench_pde"
    files = [*package.glob("report/[a-z]*.py"), *package.glob("studies/*/page.py")]
    names = [".".join(file.relative_to(ROOT).with_suffix("").parts) for file in files]
    assert "bench_pde.studies.scaling.page" in names
    subprocess.run([sys.executable, "-c", LOAD_PAGES, *names], check=True)
