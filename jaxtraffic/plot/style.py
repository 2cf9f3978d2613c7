"""What all figures share. They are made without pyplot, so no global state is touched and no screen is needed."""

from typing import Any

import xarray
from matplotlib.figure import Figure

# In inches: about a column and a half of a journal's page.
WIDTH = 5.2


def new_figure(height: float, width: float = WIDTH) -> Figure:
    return Figure(figsize=(width, height), layout="compressed")


def literal(text: Any) -> str:
    """A user's words, which Matplotlib must not read as mathematics."""
    return "".join(character for character in str(text) if character.isprintable()).replace("$", r"\$")


def with_units(label: str, variable: xarray.DataArray) -> str:
    return f"{label} ({literal(variable.attrs['units'])})"
