"""What differs between samples: the parameters y, and named fields."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from bench_pde.fem.grid import Field

# These are the fields that may depend on y, each with the method of a problem that returns it.
METHODS = {
    "kappa": "coefficient",
    "source": "source",
    "boundary_values": "boundary_values",
    "obstacle": "obstacle",
}


@dataclass(frozen=True)
class Inputs:
    """The parameters and the input fields of some samples.

    An array may be lazy. Indexing the inputs selects samples, and loads them.
    """

    y: Any
    """The parameters, of shape (samples, p)."""
    fields: Mapping[str, Any]
    """Kappa and each other field that varies, by name, each with a first axis for the samples."""

    @property
    def kappa(self) -> Any:
        return self.fields["kappa"]

    @property
    def further(self) -> dict[str, Any]:
        """The fields other than kappa, by name."""
        return {name: values for name, values in self.fields.items() if name != "kappa"}

    @property
    def arrays(self) -> dict[str, Any]:
        """The parameters y and all fields, by name."""
        return {"y": self.y, **self.fields}

    @classmethod
    def of(cls, arrays: Mapping[str, Any]) -> Self:
        """Return the inputs whose y is `arrays["y"]`, and whose fields are the other arrays."""
        return cls(arrays["y"], {name: values for name, values in arrays.items() if name != "y"})

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: Any) -> Self:
        return self.of({name: values[rows] for name, values in self.arrays.items()})

    def copy(self) -> Self:
        return self.of({name: values.copy() for name, values in self.arrays.items()})


def sample_arguments(shared: Mapping[str, Any], fields: Mapping[str, Field]) -> dict[str, Any]:
    """Return the arguments of `solve` for one sample, from the shared arguments and its fields."""
    posed = {**shared, **fields}
    if (values := posed.pop("boundary_values", None)) is not None:
        posed["boundary"] = posed["boundary"].taken_from(values)
    return posed
