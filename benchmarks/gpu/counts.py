"""Counting launches, bytes and arithmetic in the text of a program that XLA compiled for a GPU.

XLA's own cost analysis needs a device that can run.
"""

import math
import re
from collections import Counter
from typing import NamedTuple

_HEADER = re.compile(r"(ENTRY )?%(\S+) \(.*\{$")
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = (.*?) ([a-z][a-z0-9-]*)\((.*?)\)(.*)")
_ARRAY = re.compile(r"\b(pred|[sufc]\d+)\[([\d,]*)\]")
_NO_LAUNCH = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "copy-done"}
_SLICING = {"slice", "dynamic-slice", "gather"}
# Operations in float64 for one element. CUDA computes the costly ones by short polynomials or
# Newton steps, for which these are round figures.
_OPERATIONS = {
    **dict.fromkeys(("add", "subtract", "multiply", "maximum", "minimum", "compare", "floor"), 1),
    **dict.fromkeys(("divide", "sqrt", "rsqrt", "remainder"), 16),
    **dict.fromkeys(("exponential", "exponential-minus-one", "tanh", "erf"), 32),
    **dict.fromkeys(("log", "log-plus-one", "sine", "cosine", "tan", "atan2"), 48),
    "power": 128,
}


class Instruction(NamedTuple):
    name: str
    arrays: list[tuple[str, list[int]]]
    """The type and the shape of each array that it gives."""
    opcode: str
    operands: list[str]
    attributes: str

    @property
    def bytes(self):
        return sum(
            math.prod(shape) * (1 if kind == "pred" else int(kind[1:]) // 8)
            for kind, shape in self.arrays
        )

    def called(self, key):
        found = re.search(rf"\b{key}=(\{{.*?\}}|%[\w.-]+)", self.attributes)
        return re.findall(r"%([\w.-]+)", found[1]) if found else []


class Module:
    def __init__(self, text):
        self.computations, self.entry = {}, None
        for line in text.splitlines():
            if header := _HEADER.match(line):
                current = self.computations[header[2]] = {}
                self.entry = header[2] if header[1] else self.entry
            elif found := _INSTRUCTION.match(line):
                name, shape, opcode, operands, attributes = found.groups()
                arrays = [
                    (kind, [int(n) for n in lengths.split(",") if n])
                    for kind, lengths in _ARRAY.findall(shape)
                ]
                names = re.findall(r"%([\w.-]+)", operands)
                current[name] = Instruction(name, arrays, opcode, names, attributes)

    def counts(self, computation=None):
        """For one call: `launches`, `bytes`, `operations`, and the `reads` that the host awaits.

        A loop whose trip count XLA knows counts that often, and any other once. Those others are
        counted as `open_loops`. Of a conditional's branches, the one with the least bytes counts.
        """
        instructions, total = self.computations[computation or self.entry], Counter()
        for each in instructions.values():
            if each.opcode == "while":
                body = self.counts(*each.called("body"))
                if trips := re.search(r'"known_trip_count":\{"n":"(\d+)"', each.attributes):
                    repeated = {key: count * int(trips[1]) for key, count in body.items()}
                    total += Counter(repeated | {"open_loops": body["open_loops"]})
                else:
                    total += body + self.counts(*each.called("condition"))
                    total += Counter(reads=1, open_loops=1)
            elif each.opcode == "conditional":
                keys = ("branch_computations", "true_computation", "false_computation")
                branches = [self.counts(name) for key in keys for name in each.called(key)]
                total += min(branches, key=lambda branch: branch["bytes"]) + Counter(reads=1)
            elif each.opcode == "call":
                total += self.counts(*each.called("to_apply"))
            elif each.opcode not in _NO_LAUNCH:
                total += self._launch(each, instructions)
        return total

    def _launch(self, launched, around):
        if launched.opcode != "fusion":
            moved = launched.bytes + sum(around[name].bytes for name in launched.operands)
            return Counter(launches=1, bytes=moved, operations=_operations(launched, around))
        fused = self.computations[launched.called("calls")[0]]
        moved = launched.bytes
        for each in fused.values():
            if each.opcode == "parameter":
                moved += _bytes_read(each, fused)
            elif each.opcode == "dynamic-update-slice" and each.bytes == launched.bytes:
                # In place: the rest of the array is neither read nor written.
                moved -= each.bytes - fused[each.operands[1]].bytes
        operations = sum(_operations(each, fused) for each in fused.values())
        return Counter(launches=1, bytes=moved, operations=operations)


def _bytes_read(array, fused):
    def read_by(user):
        if user.opcode == "bitcast":
            return _bytes_read(user, fused)
        if user.operands[0] == array.name and user.opcode == "dynamic-update-slice":
            return 0
        return (
            user.bytes
            if user.operands[0] == array.name and user.opcode in _SLICING
            else array.bytes
        )

    return min(sum(read_by(x) for x in fused.values() if array.name in x.operands), array.bytes)


def _operations(instruction, around):
    if not instruction.operands or not (inputs := around[instruction.operands[0]].arrays):
        return 0
    kind, count, opcode = inputs[0][0], math.prod(inputs[0][1]), instruction.opcode
    weight = {"f64": 1, "c128": 4}.get(kind, 0)
    if opcode == "reduce":
        return weight * count
    if opcode == "dot" or "cublas" in instruction.attributes:
        return weight * 2 * _products(instruction, around)
    return weight * count * _OPERATIONS.get(opcode, 0)


def _products(product, around):
    """Each element of a matrix product sums one for each index that is contracted."""
    found = re.search(r"lhs_contracting_dim\w+\W+?[\[{](.*?)[\]}]", product.attributes)
    left = around[product.operands[0]].arrays[0][1]
    contracted = (left[int(axis)] for axis in re.findall(r"\d+", found[1]))
    return math.prod(product.arrays[0][1]) * math.prod(contracted)
