"""The version of the format of scenarios and results. Every earlier one must stay readable."""

import numbers

from jaxtraffic.errors import InputError

FORMAT_VERSION = 1


def require_known_version(version: object, newest: int = FORMAT_VERSION) -> None:
    """Raise an `InputError` unless a file's `format_version` is a whole number from 1 to the `newest`."""
    if not isinstance(version, numbers.Integral) or not 1 <= int(version) <= newest:
        raise InputError(
            f"the format_version is {version}, and this jaxtraffic reads whole numbers up to {newest}. "
            "Upgrade jaxtraffic, or correct the number."
        )
