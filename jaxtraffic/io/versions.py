"""The versions of the file formats. Every earlier one must stay readable."""

import numbers

from jaxtraffic.errors import InputError

# This is the version of scenarios and results.
FORMAT_VERSION = 1
# Checkpoints hold a solver's internal state, and so have a version of their own. See `migrations.py`.
CHECKPOINT_VERSION = 5
# Up to this version, a checkpoint knows a user's function by samples of its values.
LAST_VERSION_WITH_SAMPLES = 3


def require_known_version(version: object, newest: int = FORMAT_VERSION) -> None:
    """Raise an `InputError` unless a file's `format_version` is a whole number from 1 to the `newest`."""
    if not isinstance(version, numbers.Integral) or not 1 <= int(version) <= newest:
        raise InputError(
            f"the format_version is {version}, and this jaxtraffic reads whole numbers up to {newest}. "
            "Upgrade jaxtraffic, or correct the number."
        )
