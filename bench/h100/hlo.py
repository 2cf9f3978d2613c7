"""Read the text of a program that XLA has optimised, and count the bytes that each of its kernels moves."""

import math
import re
from dataclasses import dataclass
from typing import NamedTuple

_COMPUTATION = re.compile(r"(?P<entry>ENTRY )?%(?P<name>\S+) \(.*\{")
_INSTRUCTION = re.compile(
    r"\s+(?P<root>ROOT )?%(?P<name>\S+) = (?P<type>.*?) (?P<opcode>[a-z][\w-]*)\((?P<operands>[^)]*)\)(?P<rest>.*)"
)
_ARRAY = re.compile(r"(?:pred|[a-z]+(?P<bits>\d+)\w*)\[(?P<shape>[\d,]*)\]")
# These read only as much of their first operand as they give.
_PARTIAL_READS = ("slice", "dynamic-slice", "gather")
# These write into their first operand in place.
_PARTIAL_WRITES = ("dynamic-update-slice", "scatter")


class Instruction(NamedTuple):
    """One line of a computation. `size` is the bytes of its result, and `attributes` is the text after its operands."""

    opcode: str
    size: int
    operands: list[str]
    attributes: str
    is_root: bool

    def called(self, key: str) -> list[str]:
        """Return the names of the computations under a key, such as "body"."""
        found = re.search(rf"\b{key}=(\{{[^}}]*\}}|%[\w.-]+)", self.attributes)
        return re.findall(r"%([\w.-]+)", found[1]) if found else []

    @property
    def source(self) -> str:
        """The JAX operation that it came from, with the names of the scopes around that."""
        found = re.search(r'op_name="([^"]*)"', self.attributes)
        return found[1] if found else ""

    @property
    def known_trips(self) -> int | None:
        """For a loop, its length if the compiler knows it."""
        found = re.search(r'"known_trip_count":\{"n":"(\d+)"', self.attributes)
        return int(found[1]) if found else None


Computation = dict[str, Instruction]


@dataclass(frozen=True)
class Module:
    """A program's computations by name, and the name of the one that is run."""

    computations: dict[str, Computation]
    entry: str

    @classmethod
    def parse(cls, text: str) -> "Module":
        """Read the result of `Compiled.as_text`."""
        computations: dict[str, Computation] = {}
        entry = ""
        current: Computation = {}
        for line in text.splitlines():
            if found := _COMPUTATION.fullmatch(line):
                current = computations.setdefault(found["name"], {})
                entry = found["name"] if found["entry"] else entry
            elif found := _INSTRUCTION.fullmatch(line):
                operands = re.findall(r"%([\w.-]+)", found["operands"])
                size = _bytes_of(found["type"])
                current[found["name"]] = Instruction(
                    found["opcode"], size, operands, found["rest"], bool(found["root"])
                )
        return cls(computations, entry)

    def bytes_moved(self, computation: Computation, instruction: Instruction) -> int:
        """Return what a kernel reads and writes. Each array counts once at most, as if the cache served the rest."""
        if instruction.opcode != "fusion":
            return instruction.size + sum(computation[name].size for name in instruction.operands)
        (name,) = instruction.called("calls")
        fused = self.computations[name]
        read = sum(_bytes_read(fused, name) for name, inner in fused.items() if inner.opcode == "parameter")
        return read + _bytes_written(fused, next(inner for inner in fused.values() if inner.is_root))


def _bytes_of(type_text: str) -> int:
    return sum(
        int(array["bits"] or 8) // 8 * math.prod(int(size) for size in array["shape"].split(",") if size)
        for array in _ARRAY.finditer(type_text)
    )


def _bytes_read(fused: Computation, name: str) -> int:
    """Return how much of an array the instructions of a fusion read."""
    total = 0
    for user_name, user in fused.items():
        if name not in user.operands:
            continue
        is_first = user.operands[0] == name
        if user.opcode == "bitcast":
            total += _bytes_read(fused, user_name)
        elif is_first and user.opcode in _PARTIAL_READS:
            total += user.size
        elif not (is_first and user.opcode in _PARTIAL_WRITES):
            total += fused[name].size
    return min(total, fused[name].size)


def _bytes_written(fused: Computation, instruction: Instruction) -> int:
    operands = [fused[name] for name in instruction.operands]
    if instruction.opcode in ("tuple", "bitcast"):
        return sum(_bytes_written(fused, operand) for operand in operands)
    if instruction.opcode == "dynamic-update-slice":
        return operands[1].size
    if instruction.opcode == "scatter":  # It reads what it overwrites.
        return 2 * operands[-1].size
    return instruction.size
