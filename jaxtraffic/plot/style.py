"""What all figures share. They are made without pyplot, so no global state is touched and no screen is needed."""

from typing import Any

import xarray
from matplotlib.figure import Figure

# This width in inches is about a column and a half of a journal's page.
WIDTH = 5.2


def new_figure(height: float, width: float = WIDTH) -> Figure:
    """Return an empty figure of that size in inches."""
    return Figure(figsize=(width, height), layout="compressed")


def literal(text: Any) -> str:
    """Escape a user's words, which Matplotlib must not read as mathematics."""
    return "".join(character for character in str(text) if character.isprintable()).replace("$", r"\$")


def with_units(label: str, variable: xarray.DataArray) -> str:
    """Return the label, followed by the variable's units."""
    return f"{label} ({literal(variable.attrs['units'])})"
