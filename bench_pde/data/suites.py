"""Suites: the grids, cases, sample counts and model options of one protocol, read from TOML."""

import functools
import tomllib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import pydantic
from pydantic import AfterValidator, PrivateAttr, model_validator

from bench_pde.data.cases import Case
from bench_pde.data.catalogue import get_case, imported_case, standard_cases
from bench_pde.errors import UsageError, choose
from bench_pde.fem.grid import halvings
from bench_pde.limits import MAX_CELLS, MAX_NESTING, MAX_SAMPLES, MAX_SEEDS
from bench_pde.study_list import STUDIES, with_study_tables
from bench_pde.system.files import builtin_suites, check_name, digest, is_python_file, read_text
from bench_pde.system.parsing import Strict, read_table, validated
from bench_pde.system.plugins.built_in import builtin_files
from bench_pde.system.plugins.plugin import Plugin
from bench_pde.system.plugins.trust import require_trusted_to_name

FORMAT_VERSION = 7
TRACKS = ("learned", "hybrid", "solver")
_LISTS = {"problems", "cases", "models", "needs_gpu"}

Name = Annotated[str, AfterValidator(check_name)]
LowerName = Annotated[Name, AfterValidator(str.lower)]
Cells = Annotated[int, pydantic.Field(ge=2, le=MAX_CELLS)]
Count = Annotated[int, pydantic.Field(ge=1, le=MAX_SAMPLES)]
FINDINGS = ("ranking", "accuracy", "speed", *(study.finding for study in STUDIES if study.finding))

if TYPE_CHECKING:
    FindingKind = str

    class _StudyTables(Strict): ...

else:
    FindingKind = Literal[FINDINGS]
    _StudyTables = with_study_tables()


class SampleCounts(Strict):
    """The number of samples in each split."""

    train: Count
    validation: Count
    test: Count


class Sizes(Strict):
    """The grids and the sample counts, which together with a case define its data."""

    cells: Cells
    """The number of cells along each side of the grid. A side has one node more."""
    reference_cells: Cells | None
    samples: SampleCounts
    """The number of samples in each split, as a table with the keys `train`, `validation` and
    `test`.
    """

    @model_validator(mode="after")
    def _grids_are_nested(self) -> Self:
        try:
            halvings(self.reference_cells or self.cells, self.cells)
        except UsageError:
            raise ValueError(
                f"reference_cells must be cells times a power of two, such as {4 * self.cells}"
            ) from None
        return self

    def data_hash(self, case: str, problem_hash: str, generation: str | None = None) -> str:
        """Return the hash of the data that these sizes give for the case with this stored name."""
        sizes = self.model_dump(include=set(Sizes.model_fields))
        return digest([case, problem_hash, sizes, *filter(None, [generation])])


class Protocol(Sizes):
    """The sizes, cases and solver with which a suite was run. Imported data has no solver."""

    cases: list[LowerName] = pydantic.Field(max_length=1000)
    solver: Literal["multigrid", "fenics"] | None = "multigrid"


class ImportedData(Strict):
    """The name and the hash of the data that `import` has stored for a suite.

    `turn` counts how often other data was imported under that name before.
    """

    case: LowerName
    hash: str = pydantic.Field(pattern=r"^[0-9a-f]{16}$")
    turn: int = pydantic.Field(default=0, ge=0, lt=2**31)


class Suite(_StudyTables, Sizes):
    """A suite file is a TOML file that sets the cases, grid, sample counts and models."""

    reference_cells: Cells | None = None
    """The number of cells of the reference grid, which is `cells` times a power of two. Only
    imported data has no reference grid.
    """
    format_version: Literal[1, 2, 3, 4, 5, 6, 7] = 1
    """The version of the suite file's format."""
    imported: ImportedData | None = None
    """The name of the stored data of an imported suite. The command `import` writes it."""
    name: LowerName
    """The name of the suite. By default it is the name of the file."""
    extends: str | None = None
    """The name or the file of a suite from which this suite inherits. Tables are merged key by key,
    and other values replace the inherited ones.
    """
    description: str = ""
    """A short description of the suite, which the command `list` prints."""
    question: str = ""
    """The question that a built-in suite answers. It is the heading of the suite's page."""
    finding: FindingKind | None = None
    """Which finding the leaderboard gives for the suite. It is not inherited through `extends`.

    "ranking" names the best models, "accuracy" the models that are as accurate as the solver, and
    "speed" the models that are faster than it. The studies have further findings, which are listed
    below. If the suite file has a table such as `[scaling]`, the default is that study's finding.
    Otherwise the default is "ranking".
    """
    problems: list[str] = pydantic.Field(default_factory=list)
    """Problem files to load, relative to the suite file. The key `cases` can name their cases."""
    cases: list[str] = pydantic.Field(min_length=1, max_length=1000)
    """The cases of the suite, as names or problem files."""
    models: list[str] = pydantic.Field(default=["multigrid", "mean"], max_length=1000)
    """The models that a run uses unless it names others, as names or adapter files."""
    needs_gpu: list[LowerName] = pydantic.Field(default_factory=list, max_length=1000)
    """The models that a run on a CPU leaves out unless it names them. This list is not inherited by
    a suite that sets its own `cells` or `models`.
    """
    seeds: int = pydantic.Field(default=1, ge=1, le=MAX_SEEDS)
    """The number of times that each model is trained, if its training is random."""
    threads: int | None = pydantic.Field(default=None, ge=1, le=4096)
    """The number of cores for each job. By default, up to four jobs share all cores equally."""
    training: dict[str, Any] = pydantic.Field(default_factory=dict)
    """Training options for every model that has them. They override an adapter's defaults. A model
    can opt out with `follows_training = False`, as mlnet-compact does.
    """
    options: dict[str, dict[str, Any]] = pydantic.Field(default_factory=dict)
    """The table `[options.NAME]` sets one model's options, and overrides `[training]`. If it has
    `model = "NAME"` or `"FILE.py"`, it defines a variant of that model, which starts from that
    model's options.
    """
    trials: dict[LowerName, Annotated[int, pydantic.Field(ge=0, lt=2**31)]] = pydantic.Field(
        default_factory=dict
    )
    """For each model, the number of tuning trials that were run elsewhere. Trials in the results
    directory are counted automatically.
    """
    _own: dict[str, Any] = PrivateAttr(default_factory=dict)

    @model_validator(mode="after")
    def _only_imported_data_lacks_a_reference(self) -> Self:
        tables = (study.table.name for study in STUDIES if study.table and study.needs_equation)
        for key in ("reference_cells", *tables):
            if self.imported and getattr(self, key):
                raise ValueError(f"a suite of imported data cannot have {key}")
        if not (self.imported or self.reference_cells):
            raise ValueError(f"reference_cells is required, such as {4 * self.cells}")
        return self

    @property
    def own_table(self) -> dict[str, Any]:
        """All keys that the user's suite files set, with the built-in suite that they extend."""
        return self._own

    def trials_of(self, name: str, *, builtin: bool) -> int | None:
        """Return the number of tuning trials that the suite states for a model, or None."""
        own = {key.strip().lower() for key in self._own.get("trials", {})}
        return self.trials.get(name.lower()) if builtin or name.lower() in own else None

    def options_for(self, name: str, *, builtin: bool) -> dict[str, Any]:
        """Return the options that the suite sets for the model of this name.

        A user's model gets only those from the user's files, even if a built-in has the same name.
        """
        table = (self.options if builtin else self._own.get("options", {})).get(name.lower(), {})
        return {key: value for key, value in table.items() if key != "model"}

    def with_problems(self, files: Sequence[str]) -> Self:
        """Return this suite with further problem files."""
        return self.model_copy(update={"problems": [*self.problems, *files]})

    def find_cases(self, names: list[str]) -> list[Case]:
        """Return the cases with these names. A problem file stands for its standard cases."""
        if data := self.imported:
            chosen = {choose("case", name, [data.case]) for name in names}
            return [imported_case(name, data.hash, data.turn) for name in chosen]
        files = [name for name in names if is_python_file(name)]
        problems = [*self.problems, *files, *filter(is_python_file, self.cases)]
        by_name: dict[str, Case] = {}
        for name in names:
            wanted = (
                [case.name for case in standard_cases(Plugin.at(name))] if name in files else [name]
            )
            if not wanted:
                raise UsageError(f"{name} lists no cases; give its class standard_p = (...)")
            by_name |= {
                case.name: case
                for case in (get_case(wanted_name, problems) for wanted_name in wanted)
            }
        return list(by_name.values())

    def protocol(self, solver: str = "multigrid") -> Protocol:
        """Return the suite's sizes and the names of its cases, as a record stores them."""
        sizes = self.model_dump(include=set(Sizes.model_fields))
        cases = [case.name for case in self.find_cases(self.cases)]
        return Protocol.model_validate(
            sizes | {"cases": cases, "solver": None if self.imported else solver}
        )

    def find_case(self, name: str | Case) -> Case:
        """Return the one case that a name or a problem file means."""
        cases = [name] if isinstance(name, Case) else self.find_cases([name])
        if len(cases) > 1:
            raise UsageError(
                f"{name} has several cases; name one with --case, and give the file as --problem"
            )
        return cases[0]


def _locate(name: str, folder: Path) -> Path:
    """Return the file of a suite, given a built-in's name or a path relative to `folder`."""
    if name.lower().endswith(".toml") or "/" in name or "\\" in name:
        return folder / Path(name.replace("\\", "/")).expanduser()
    suites = builtin_suites()
    return suites[choose("suite", name, suites)]


def with_files(table: dict[str, Any], change: Callable[[str], str]) -> dict[str, Any]:
    """Return a suite's table with `change` applied to the path of each Python file in it."""

    def changed(value: Any) -> Any:
        if isinstance(value, list):
            return [*map(changed, value)]
        return change(value) if isinstance(value, str) and is_python_file(value) else value

    result = table | {key: changed(table[key]) for key in table.keys() & _LISTS}
    if isinstance(options := table.get("options"), dict):
        variants = {k: v for k, v in options.items() if isinstance(v, dict) and "model" in v}
        files = {
            name: variant | {"model": changed(variant["model"])}
            for name, variant in variants.items()
        }
        result["options"] = options | files
    return result


def _merged(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Return `base` with the changes. Tables merge key by key, and other values are replaced."""
    merged = base | changes
    for key in base.keys() & changes.keys():
        if isinstance(base[key], dict) and isinstance(changes[key], dict):
            merged[key] = _merged(base[key], changes[key])
    return merged


def _read(path: Path, children: tuple[Path, ...] = (), *, own: bool = False) -> dict[str, Any]:
    """Return the table of a suite file, merged into those of the suites that it extends.

    `children` are the files that extend this one. With `own`, a built-in suite adds only its name.
    """
    if own and path in builtin_suites().values():
        return {"extends": path.stem}
    if path.resolve() in children or len(children) >= MAX_NESTING:
        raise UsageError(
            f"{path}: suites extend each other in a circle, or over {MAX_NESTING} deep"
        )
    table = read_table(path, tomllib.loads, FORMAT_VERSION)
    table = {"name": path.stem} | {key.lower(): value for key, value in table.items()}
    table |= {key: [table[key]] for key in table.keys() & _LISTS if isinstance(table[key], str)}
    if isinstance(table.get("options"), dict):
        table["options"] = {name.lower(): value for name, value in table["options"].items()}

    def located(name: str) -> str:
        file = path.parent.absolute() / Path(name.replace("\\", "/")).expanduser()
        require_trusted_to_name(file, (path, *children))
        return str(file)

    table = with_files(table, located)
    if isinstance(table.get("extends"), str):
        extended = _locate(table.pop("extends") if own else table["extends"], path.parent)
        parent = _read(extended, (*children, path.resolve()), own=own)
        if table.keys() & {"cells", "models"}:
            parent.pop("needs_gpu", None)
        parent.pop("finding", None)
        return _merged(parent | {"description": "", "question": ""}, table)
    return table


def load_suite(name: str | Path) -> Suite:
    """Return a built-in suite by its name, or a user's suite by the path of its file."""
    path = _locate(str(name), Path())
    suite = validated(Suite, _read(path), path)
    suite._own = _read(path, own=True)
    # A user's variant takes the place of the built-in model that has its name.
    suite.options.update({k: v for k, v in suite._own.get("options", {}).items() if "model" in v})
    return suite


def builtin_suite(name: str | None) -> Suite | None:
    """Return the built-in suite of exactly this name, or None if there is none."""
    return load_suite(name) if name and name in builtin_suites() else None


@functools.cache
def builtin_model_names() -> frozenset[str]:
    """Return the names of the built-in adapters, and of their variants in built-in suites."""
    tables = (tomllib.loads(read_text(path)) for path in builtin_suites().values())
    variants = [name for table in tables for name in table.get("options", {})]
    return frozenset([*builtin_files("baselines"), *variants])
