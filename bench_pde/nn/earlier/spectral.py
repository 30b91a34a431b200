"""The faulty spectral layer of neuraloperator, with which release 0.1 trained its operators."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from bench_pde.nn.networks.spectral import mend_spectral_layers


def _faulty_placement(is_shifted: bool, frequency: int, source: int, target: int) -> int | None:
    """Return the row of `target` rows in which the faulty layer put a frequency, if it kept it."""
    shift = source % 2 if is_shifted else 0
    row = (frequency - shift) % source
    return row if row < target else None


def restore_faulty_layers(model: Any, libraries: Mapping[str, str]) -> None:
    """Give a model's network the spectral layers of the library versions that trained it."""
    is_shifted = libraries.get("neuraloperator") == "2.0.0"
    mend_spectral_layers(model.module, partial(_faulty_placement, is_shifted))
