"""The kernels that one step launches, read from XLA's optimised HLO text."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

_INSTRUCTION = re.compile(r"\s+(?:ROOT )?(%\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(,.*)?$")
_ARRAY = re.compile(r"([a-z]+)(\d*)\[([\d,]*)\]")
_LAUNCHES = {"fusion", "custom-call", "copy"}
_NO_ARITHMETIC = {
    *("parameter", "constant", "iota", "tuple", "get-tuple-element", "bitcast", "copy"),
    *("broadcast", "reshape", "transpose", "concatenate", "pad", "reverse", "gather"),
    *("slice", "dynamic-slice", "dynamic-update-slice"),
}


class Instruction(NamedTuple):
    name: str
    shape: str
    opcode: str
    operands: list[str]
    attributes: str

    def called(self, role: str) -> str:
        return re.findall(rf"{role}=(%[\w.-]+)", self.attributes)[0]

    def branches(self) -> list[str]:
        """XLA lists them where an index chooses, and names them where a predicate does."""
        if listed := re.search(r"branch_computations={(.*?)}", self.attributes):
            return listed[1].split(", ")
        return [self.called("true_computation"), self.called("false_computation")]


class Kernel(NamedTuple):
    launches: int
    bytes: int  # of its operands and results, as if there were no cache
    operations: int


Computation = dict[str, Instruction]


def _dimensions(text: str) -> list[int]:
    return [int(size) for size in text.split(",") if size]


def _elements(shape: str) -> int:
    return sum(math.prod(_dimensions(sizes)) for _, _, sizes in _ARRAY.findall(shape))


def _bytes(shape: str) -> int:
    arrays = _ARRAY.findall(shape)
    return sum(math.prod(_dimensions(sizes)) * int(bits or 8) // 8 for _, bits, sizes in arrays)


def _parse(text: str) -> dict[str, Computation]:
    computations: dict[str, Computation] = {}
    for line in text.splitlines():
        if line.startswith(("%", "ENTRY")):
            current = computations.setdefault(line.split()[0], {})
        elif computations and (found := _INSTRUCTION.match(line)):
            name, shape, opcode, operands, attributes = found.groups("")
            names = re.findall(r"%[\w.-]+", operands)
            current[name] = Instruction(name, shape, opcode, names, attributes)
    return computations


def _operations(fused: Computation) -> int:
    total = 0
    for step in fused.values():
        if step.opcode == "dot":
            left = _dimensions(_ARRAY.findall(fused[step.operands[0]].shape)[0][2])
            summed = _dimensions(re.findall(r"lhs_contracting_dims={(.*?)}", step.attributes)[0])
            total += _elements(step.shape) * math.prod(left[axis] for axis in summed)
        elif step.opcode == "reduce":
            total += _elements(fused[step.operands[0]].shape)
        elif step.opcode not in _NO_ARITHMETIC:
            total += _elements(step.shape)
    return total


def _fused_bytes(call: Instruction, fused: Computation) -> int:
    """A slice reads, and an update in place writes, only its own part of an array."""
    total = _bytes(call.shape)
    for step in fused.values():
        if step.opcode == "dynamic-update-slice":
            total += _bytes(fused[step.operands[1]].shape) - _bytes(step.shape)
        if step.opcode == "parameter":
            users = [user for user in fused.values() if step.name in user.operands[:1]]
            others = any(step.name in user.operands[1:] for user in fused.values())
            parts = {"slice", "dynamic-slice", "gather", "dynamic-update-slice"}
            read = sum(_bytes(u.shape) for u in users if u.opcode != "dynamic-update-slice")
            partly = not others and all(user.opcode in parts for user in users)
            total += min(read, _bytes(step.shape)) if partly else _bytes(step.shape)
    return max(total, 0)


def _traffic(kernels: list[Kernel]) -> int:
    return sum(kernel.launches * kernel.bytes for kernel in kernels)


def kernels_of_a_round(text: str, updates: int) -> list[Kernel]:
    """Those inside the block's loop. An inner loop of unknown length runs `updates` times."""
    computations = _parse(text)

    def walk(computation: Computation, times: int) -> Iterator[Kernel]:
        for step in computation.values():
            if step.opcode == "while":
                known = re.search(r'known_trip_count":{"n":"(\d+)', step.attributes)
                trips = int(known[1]) if known else updates
                for role in ("condition", "body"):
                    yield from walk(computations[step.called(role)], times * trips)
            elif step.opcode == "conditional":  # the cheaper branch serves only the pilots
                branches = (list(walk(computations[name], times)) for name in step.branches())
                yield from max(branches, key=_traffic)
            elif step.opcode == "fusion":
                fused = computations[step.called("calls")]
                yield Kernel(times, _fused_bytes(step, fused), _operations(fused))
            elif step.opcode in _LAUNCHES:
                shapes = [step.shape, *(computation[name].shape for name in step.operands)]
                yield Kernel(times, sum(map(_bytes, shapes)), 0)
            elif step.opcode == "call" or step.opcode.endswith("-start"):
                yield from walk(computations[step.called("(?:to_apply|calls)")], times)

    loops = (step for step in computations["ENTRY"].values() if step.opcode == "while")
    return max((list(walk(computations[x.called("body")], 1)) for x in loops), key=_traffic)
