"""Writing numbers as text, and escaping users' text so that it stays plain text."""

import math
import re
from collections.abc import Iterable, Sequence

from bench_pde.results.floors import SMALLEST_ERROR

UNKNOWN = "–"  # noqa: RUF001
METRIC_NAMES = {
    "relative_l2": "Mean relative L²",
    "mrh1": "MRH¹",
    "mrl2": "MRL²",
    "mrh1_ref": "MRH¹ against the reference",
    "mrl2_ref": "MRL² against the reference",
}
METRIC_TITLES = {
    "relative_l2": "Mean relative L² error",
    "mrh1": "Relative H¹ error (MRH¹)",
    "mrl2": "Relative L² error (MRL²)",
    "mrh1_ref": "MRH¹ against the finer reference grid",
    "mrl2_ref": "MRL² against the finer reference grid",
}


def norm_of(metric: str) -> str:
    """Return the norm in which a metric is measured, which is "h1" or "l2"."""
    return "h1" if "h1" in metric else "l2"


def scientific(value: float, digits: int = 3) -> str:
    """Return a number with this many significant digits and a short exponent, such as "2.24e-4"."""
    return re.sub(r"e\+?(-?)0?", r"e\1", f"{value:.{digits - 1}e}")


def error(value: float) -> str:
    """Return an error in scientific notation, or "≤1e-10" if it is below the data's accuracy."""
    return "≤1e-10" if value <= SMALLEST_ERROR * 1.001 else scientific(value)


def _three_digits(value: float) -> str:
    """Return a number with three significant digits, or as a whole number from 100 on."""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def seconds(value: float | None) -> str:
    """Return a duration in a suitable unit, such as "1.5 ms" or "3 h", or a dash for None."""
    if not value:
        return UNKNOWN if value is None else "0"
    units = [(172_800, 86_400, "days"), (7200, 3600, "h"), (120, 60, "min"), (1, 1, "s")]
    for least, size, unit in [*units, (1e-3, 1e-3, "ms")]:
        if value >= least:
            return f"{_three_digits(value / size)} {unit}"
    return f"{_three_digits(value * 1e6)} µs"


def count(value: float | None) -> str:
    """Return a number rounded down, with commas. Infinity gives "never", and None gives a dash."""
    if value is None:
        return UNKNOWN
    return "never" if value == math.inf else f"{math.floor(value):,}"


def span(numbers: Iterable[int | None]) -> str:
    """Return the range of the known numbers, such as "2 to 5", or "" if none is known."""
    known = sorted({number for number in numbers if number is not None})
    if len(known) > 1:
        return f"{known[0]:,} to {known[-1]:,}"
    return f"{known[0]:,}" if known else ""


def counted(number: int, noun: str) -> str:
    """Return a number followed by the noun in the singular or the plural, such as "2 cases"."""
    return f"{number} {noun}{'s' if number != 1 else ''}"


def shortened(text: str, length: int) -> str:
    """Return the text, cut to `length` characters with an ellipsis if it is longer."""
    return text if len(text) <= length else f"{text[: length - 1]}…"


def listed(names: Sequence[str], most: int = 5, rest: str = "more") -> str:
    """Join names as in "a, b and c". A long list has `most` names, and then a count of the rest."""
    shown = [*names[:most], f"{len(names) - most} {rest}"] if len(names) > most + 1 else names
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def ratio(value: float | None, spread: float = 0) -> str:
    """Return a ratio of times with two digits, or with one if `spread` reaches the first digit."""
    if not value:
        return UNKNOWN if value is None else "0"
    digits = 1 if spread >= 10 ** math.floor(math.log10(value)) else 2
    rounded = float(f"{value:.{digits}g}")
    return count(rounded) if rounded >= 10 else f"{rounded:#.{digits}g}".rstrip(".")


def queries(value: float | None) -> str:
    """Return a number of predictions as text, rounded to two significant digits."""
    return count(float(f"{value:.2g}") if value else value)


def percent(share: float) -> str:
    """Return a share as a percentage with up to four digits, such as "1.5 %" for 0.015."""
    return f"{100 * share:.4g}\N{NO-BREAK SPACE}%"


def score(mean: float, std: float | None) -> str:
    """Return an error as text, followed by its standard deviation if that is known."""
    return error(mean) + ("" if std is None else f" ± {scientific(std, 2)}")


def megabytes(value: float | None) -> str:
    """Return a number of bytes as text in megabytes, or a dash for None."""
    return UNKNOWN if value is None else f"{value / 1e6:,.0f} MB"


def markdown_text(text: str) -> str:
    """Return text on one line, with every character escaped that Markdown or HTML would act on."""
    active = r"[\\`*\[\]<>&|~#$@]|(?<![^\W_])_|_(?![^\W_])|:(?=\S)|(?<=[wW]{3})\."
    return re.sub(active, r"\\\g<0>", " ".join(text.split()))


def spreadsheet_text(text: str) -> str:
    """Return text with a leading apostrophe if a spreadsheet would run it as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
