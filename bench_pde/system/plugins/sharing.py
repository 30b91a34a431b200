"""Making a plug-in available to other processes and machines, and finding it there.

Every installation has the built-ins, so only users' code needs the copies of `copies.py`.
"""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from bench_pde.errors import UsageError
from bench_pde.system.plugins.built_in import FOLDERS
from bench_pde.system.plugins.code import SourceFile
from bench_pde.system.plugins.plugin import Plugin


def share(plugin: Plugin, data_dir: Path) -> None:
    """Make sure that `located` finds the plug-in on every machine that has this data directory."""
    if not plugin.is_builtin:
        from bench_pde.system.plugins.copies import keep

        keep(plugin, data_dir)


def located(plugin: Plugin, data_dir: Path, *, same_files: bool) -> Plugin:
    """Return the plug-in as this machine has it: in its place, as a built-in, or else as a copy.

    With `same_files`, the code in its place is passed over if a file that it read has changed.
    """
    if not plugin.is_file:
        return plugin
    builtins = (
        folder / plugin.path.name for folder in FOLDERS if folder.name == plugin.path.parent.name
    )
    for path in (plugin.path, *builtins):
        with suppress(UsageError):
            here = replace(plugin, code=SourceFile.read(path))
            has_changed = same_files and here.changed_since(plugin, data_dir)
            if here.digest == plugin.digest and not has_changed:
                return here
    from bench_pde.system.plugins.copies import kept

    if copy := kept(plugin.digest, plugin.code.digest, data_dir):
        return copy if copy.footprint.reads else copy.run_in(plugin.footprint.cwd)
    raise UsageError(
        f"{plugin.path.name} is missing or has changed, and the data directory has no copy; "
        "all machines need the same bench_pde and the same data directory"
    )
