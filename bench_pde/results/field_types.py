"""The constrained numbers and strings of which a record is made."""

from typing import Annotated, Literal

import pydantic

Amount = Annotated[float, pydantic.Field(ge=0, allow_inf_nan=False)]
Whole = Annotated[int, pydantic.Field(ge=0, lt=2**63)]
Hash = Annotated[str, pydantic.Field(pattern=r"^[0-9a-f]{16}$")]
Norm = Literal["h1", "l2"]
Text = Annotated[str, pydantic.Field(max_length=2000)]
