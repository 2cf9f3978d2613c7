"""The version of the scenario and result formats. Every earlier one must stay readable."""

import numbers

from jaxtraffic.errors import InputError

FORMAT_VERSION = 1


def require_known_version(version: object) -> None:
    if not isinstance(version, numbers.Integral) or not 1 <= int(version) <= FORMAT_VERSION:
        raise InputError(
            f"the format_version is {version}, and this jaxtraffic reads whole numbers up to {FORMAT_VERSION}. "
            "Upgrade jaxtraffic, or correct the number."
        )
