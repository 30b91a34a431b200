"""Computes the four error metrics in float64, from predictions that arrive in batches."""

import statistics
from collections.abc import Iterable
from typing import Any

import numpy as np

from bench_pde.data.source import Split
from bench_pde.errors import UsageError
from bench_pde.fem.grid import Field
from bench_pde.fem.norms import squared_norms
from bench_pde.fem.reference import squared_reference_errors
from bench_pde.results.scores import MAX_GROUPS, METRICS, Floor, GroupSums, Metrics, Spread
from bench_pde.scoring.ensemble import Ensemble

# The search for likely mistakes looks only at a sketch of each field, with this number of nodes
# along each side of a square and of a cube.
SKETCH_NODES = {2: 24, 3: 10}
# Only this number of samples is sketched, because that search matches every sample with every
# other, which takes quadratic memory.
MATCHED_SAMPLES = 2048


def _sketch(fields: Field) -> Field:
    """Subsample a batch of fields at a few symmetrically placed nodes along each axis."""
    cells, dimension = fields.shape[-1] - 1, fields.ndim - 1
    half = np.linspace(0, cells // 2, SKETCH_NODES[dimension] // 2).astype(int)
    nodes = np.unique([half, cells - half])
    index: tuple[Any, ...] = (..., *np.ix_(*[nodes] * dimension))
    return np.asarray(fields[index], np.float64)


class Scorer:
    """An accumulator of the errors of predictions for one split.

    It takes the predictions in the order of the samples, in batches of any size.
    """

    def __init__(self, truth: Split, batches: Iterable[Field] = ()) -> None:
        self._truth, self._names = truth, METRICS if truth.reference else METRICS[:2]
        self._errors, self._norms = np.zeros((2, len(truth), len(self._names)))
        self._euclidean: list[float] = []
        self._sketches: list[Field] = []
        self._ensemble = Ensemble(truth)
        self.count, self._below = 0, 0.0
        for batch in batches:
            self.add(batch)

    def add(self, predicted: Field) -> None:
        """Score the predictions for the next batch of samples."""
        rows = slice(self.count, self.count + len(predicted))
        u, dimension = self._truth.u[rows], self._truth.source.case.dimension
        axes = tuple(range(1, dimension + 1))
        with np.errstate(over="ignore", invalid="ignore"):
            difference = np.subtract(predicted, u, dtype=np.float64, order="C")
            self._errors[rows, :2] = squared_norms(difference, dimension)
            self._norms[rows, :2] = squared_norms(u, dimension)
            if self._truth.source.case.is_imported:
                norms = (np.sqrt((x * x).sum(axes)) for x in (difference, u))
                self._euclidean += np.divide(*norms).tolist()
            if terms := self._truth.reference:
                coupling, gap, size = (terms[name][rows] for name in ("coupling", "gap", "size"))
                self._errors[rows, 2:] = squared_reference_errors(difference, coupling, gap)
                self._norms[rows, 2:] = size
        is_scorable = (self._errors[rows] < 1e250).all(1)
        if not is_scorable.all():
            index = int(is_scorable.argmin())
            sample = predicted[index]
            cause = (
                "values too large to score"
                if np.isfinite(sample).all()
                else "NaN, infinity or a missing value"
            )
            raise UsageError(f"the prediction for test sample {self.count + index} holds {cause}")
        if (data := self._truth.source).case.has_obstacle:
            varying = self._truth.inputs.fields.get("obstacle")
            psi = data.case.shared(data.cells)["obstacle"] if varying is None else varying[rows]
            depths = (psi - predicted).max(axes) / np.abs(u).max(axes)
            self._below = max(self._below, float(depths.max()))
        self._ensemble.add(rows, predicted, u)
        if (room := MATCHED_SAMPLES - self.count) > 0:
            self._sketches.append(np.stack([_sketch(predicted[:room]), _sketch(u[:room])]))
        self.count = rows.stop

    def sketches(self) -> tuple[Field, Field]:
        """Return the predictions and the solutions at a few nodes, for `likely_mistakes`."""
        predicted, truth = np.concatenate(self._sketches, axis=1)
        return predicted, truth

    def metrics(self) -> Metrics:
        """Return the relative errors, or raise UsageError if some samples have no prediction."""
        if self.count != len(self._errors):
            raise UsageError(f"{self.count} samples were predicted, not {len(self._errors)}")
        ratios = np.sqrt(self._errors.sum(0) / self._norms.sum(0))
        return Metrics(**dict(zip(self._names, ratios.tolist(), strict=True)))

    def relative_l2(self) -> dict[str, float]:
        """Return {"relative_l2": error} for imported data, and an empty dictionary otherwise.

        This is the mean relative Euclidean error, which papers on neural operators quote.
        """
        return {"relative_l2": statistics.fmean(self._euclidean)} if self._euclidean else {}

    def record_fields(self) -> dict[str, Any]:
        """Return the fields of a record that are computed from the predictions."""

        def grouped(values: Field) -> list[float]:
            groups = np.array_split(values, min(len(values), MAX_GROUPS))
            return [float(f"{group.sum():.7e}") for group in groups]

        floor = None
        if terms := self._truth.reference:
            h1, l2 = np.sqrt(terms["gap"][:].sum(0) / self._norms[:, 2:].sum(0))
            floor = Floor(mrh1_ref=h1, mrl2_ref=l2)
        columns = zip(self._names, self._errors.T, self._norms.T, strict=True)
        by_sample = np.sqrt(self._errors[:, :2] / self._norms[:, :2]).T
        return {
            "metrics": self.metrics(),
            "sample_errors": {
                norm: Spread(mean=errors.mean(), median=np.median(errors), max=errors.max())
                for norm, errors in zip(("h1", "l2"), by_sample, strict=True)
            },
            **self.relative_l2(),
            "below_obstacle": self._below if self._truth.source.case.has_obstacle else None,
            "floor": floor,
            "statistics": self._ensemble.statistics(),
            "groups": {
                metric: GroupSums(errors=grouped(errors), norms=grouped(norms))
                for metric, errors, norms in columns
            },
        }
