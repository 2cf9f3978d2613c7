"""The units of a network's lengths, speeds and times."""

from pathlib import Path
from typing import NamedTuple

from jaxtraffic.errors import located, require_choice
from jaxtraffic.io.tables.reading import MissingColumnsError, read_table

# These are the sizes of the units in seconds, in metres, and in metres an hour.
TIME_UNITS = {"s": 1.0, "min": 60.0, "h": 3600.0}
LENGTH_UNITS = {"mi": 1609.344, "mile": 1609.344, "km": 1e3, "kilometer": 1e3, "kilometre": 1e3}
LENGTH_UNITS |= {"m": 1.0, "meter": 1.0, "metre": 1.0, "ft": 0.3048, "foot": 0.3048, "feet": 0.3048}
LENGTH_UNITS |= {f"{name}s": size for name, size in LENGTH_UNITS.items() if len(name) > 2}
SPEED_UNITS = {"mph": 1609.344, "mi/h": 1609.344, "m/s": 3600.0, "mps": 3600.0, "ft/s": 1097.28, "fps": 1097.28}
SPEED_UNITS |= dict.fromkeys(["kph", "kmph", "kmh", "km/h", "km/hr"], 1e3)

# Where only one of the two units is known, the other is the one that is customary with it.
_SPEED_FOR_LENGTH = {1609.344: "mph", 0.3048: "mph", 1e3: "kph", 1.0: "kph"}
_LENGTH_FOR_SPEED = {1609.344: "mi", 1097.28: "ft", 1e3: "km", 3600.0: "m"}
_CONFIG_COLUMNS = ("long_length", "speed", "crs")


class Units(NamedTuple):
    """The units of a network's files.

    Attributes:
        length: The name of the unit of length, or None if that is only known to be the speed's.
        speed: The name of the unit of speed, or None if that is only known to be the length's per hour.
        time: The name of the unit of time.
        crs: What the files say of their coordinate reference system, or "".
    """

    length: str | None
    speed: str | None
    time: str
    crs: str

    @property
    def time_factor(self) -> float:
        """The factor that turns a length over a speed into a time."""
        hour = TIME_UNITS["h"] / TIME_UNITS[self.time]
        if self.length is None or self.speed is None:
            return hour
        return hour * LENGTH_UNITS[self.length] / SPEED_UNITS[self.speed]


def units_of(config: Path | None, length: str | None, speed: str | None, time: str | None) -> Units:
    """Return the units that a scenario states, and for the rest those of the GMNS file `config.csv`."""
    stated = {} if config is None else _read_config(config)
    length = length or stated.get("long_length", "").lower()
    speed = speed or stated.get("speed", "").lower()
    with located(config):
        if length:
            require_choice("unit of length", length, LENGTH_UNITS)
        if speed:
            require_choice("unit of speed", speed, SPEED_UNITS)
    return Units(
        length=length or (_LENGTH_FOR_SPEED[SPEED_UNITS[speed]] if speed else None),
        speed=speed or (_SPEED_FOR_LENGTH[LENGTH_UNITS[length]] if length else None),
        time=time or "min",
        crs=stated.get("crs", ""),
    )


def _read_config(path: Path) -> dict[str, str]:
    """Return the entries of a GMNS configuration that say anything of units."""
    for name in _CONFIG_COLUMNS:
        try:
            table = read_table(path, {name: ()}, dict.fromkeys(_CONFIG_COLUMNS, ()))
        except MissingColumnsError:
            continue
        return {name: table.texts(name)[0] for name in _CONFIG_COLUMNS}
    return {}
