"""What differs between samples: the parameters y, and named fields."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from bench_pde.fem.grid import Field

# The fields that may depend on y, and the method of a problem that gives each.
METHODS = {
    "kappa": "coefficient",
    "source": "source",
    "boundary_values": "boundary_values",
    "obstacle": "obstacle",
}


@dataclass(frozen=True)
class Inputs:
    """Of some samples. Each array may be a lazy one, which is loaded as this is indexed."""

    y: Any
    """(samples, p)."""
    fields: Mapping[str, Any]
    """Kappa, and each other field that varies: (samples, n+1, n+1)."""

    @property
    def kappa(self) -> Any:
        return self.fields["kappa"]

    @property
    def further(self) -> dict[str, Any]:
        return {name: values for name, values in self.fields.items() if name != "kappa"}

    @property
    def arrays(self) -> dict[str, Any]:
        return {"y": self.y, **self.fields}

    @classmethod
    def of(cls, arrays: Mapping[str, Any]) -> Self:
        return cls(arrays["y"], {name: values for name, values in arrays.items() if name != "y"})

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: Any) -> Self:
        return self.of({name: values[rows] for name, values in self.arrays.items()})

    def copy(self) -> Self:
        return self.of({name: values.copy() for name, values in self.arrays.items()})


def of_sample(shared: Mapping[str, Any], fields: Mapping[str, Field]) -> dict[str, Any]:
    """The arguments of `solve`, from those that all samples share and one sample's fields."""
    posed = {**shared, **fields}
    if (values := posed.pop("boundary_values", None)) is not None:
        posed["boundary"] = posed["boundary"].taken_from(values)
    return posed
