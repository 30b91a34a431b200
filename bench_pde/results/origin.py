"""The parts of a record that say which data, code and machine produced it."""

import pydantic

from bench_pde.results.field_types import Hash, Text, Whole
from bench_pde.system.parsing import Strict


class Hashes(Strict):
    """The hashes that identify a job's data, code and weights."""

    data: Hash
    problem: Hash
    job: Hash
    adapter: Hash | None = None
    sources: Hash | None = None
    checkpoint: Hash | None = None


class Environment(Strict):
    """The software and the hardware with which a job ran."""

    bench_pde: Text
    commit: Text | None = None
    libraries: dict[str, Text] = pydantic.Field(default_factory=dict)
    computed_by: dict[str, Text] = pydantic.Field(default_factory=dict)
    """The hash of each part of bench_pde, and the version of each library, that the job used."""
    hardware: Text | None = None
    device: Text | None = None
    threads: Whole | None = None
    tf32: bool | None = None
