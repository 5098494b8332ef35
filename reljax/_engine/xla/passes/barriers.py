"""Barrier insertion: XLA computes a shared term once, in a kernel that `fusion` cannot take.

On a CPU, XLA turns each result into a loop of its own, and copies into that loop every cheap
operation that the result needs. A value and its gradients have most of theirs in common, so the
program grows severalfold, and with it the time to compile and to run. This pass finds the terms
that would be copied at a real cost and puts a barrier after each.
"""

import math
from typing import Any

from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo

from reljax._engine.xla.passes.module import ARITHMETIC, FREE, bodies, kind, remove_barriers, within

CONFLICTING_PASS = "cse_barrier_expander"
"""It would drop the barriers before the fusion that they are to guide."""

# Storing a term and loading it again costs about as much as this many operations.
_WORTH_STORING = 24
# Each barrier changes which loops need the terms before it, so the choice is made over again.
_ROUNDS = 3
# XLA makes one quick function of a loop that computes little, but not with a barrier in it.
_SMALL_LOOP_NUMBERS = 2000

_CHEAP = ARITHMETIC | {"concatenate", "pad", "transpose", "reverse"}
# XLA fuses these into a single user, but never copies them.
_EXPENSIVE = {
    *("divide", "remainder", "power", "sqrt", "rsqrt", "exponential", "exponential_minus_one"),
    *("log", "log_plus_one", "logistic", "tanh", "sine", "cosine", "atan2", "gather"),
}
_FUSIBLE = FREE | _CHEAP | _EXPENSIVE


def insert_barriers(parent: Any) -> None:
    """Rewrite a flattened function, or a loop or branch of one, in place."""
    if kind(parent) == "while" and _is_small(parent):
        remove_barriers(parent)
        return
    for operations in bodies(parent):
        for k in _Body(operations).worth_storing():
            value = operations[k].result
            with ir.InsertionPoint(operations[k + 1]), operations[k].location:
                barrier = stablehlo.OptimizationBarrierOp([value])
            value.replace_all_uses_except(barrier.results[0], barrier.operation)
        for operation in operations:
            insert_barriers(operation)


def _is_small(loop: Any) -> bool:
    numbers = 0
    for operation in within(loop):
        if kind(operation) in _CHEAP or kind(operation) in _EXPENSIVE:
            numbers += math.prod(operation.result.type.shape)
        if numbers >= _SMALL_LOOP_NUMBERS:
            return False
    return True


class _Body:
    """A straight run of operations, known by their positions."""

    def __init__(self, operations: list[Any]) -> None:
        self.kinds = [kind(operation) for operation in operations]
        self.fusible = [k for k, name in enumerate(self.kinds) if name in _FUSIBLE]
        position = {operations[k].result: k for k in self.fusible}
        self.inputs = [[position[v] for v in op.operands if v in position] for op in operations]
        self.users: list[set[int]] = [set() for _ in operations]
        for k, inputs in enumerate(self.inputs):
            for operand in inputs:
                self.users[operand].add(k)

    def worth_storing(self) -> set[int]:
        stored: set[int] = set()
        for _ in range(_ROUNDS):
            needing, stored = self._loops_needing(stored), set()
            # For each term, the operations that a copy of it would repeat.
            copied: list[set[int]] = [set() for _ in self.kinds]
            for k in self.fusible:
                work = set().union(*(copied[operand] for operand in self.inputs[k]))
                copies = len(needing[k]) - 1
                if self.kinds[k] in FREE:
                    copied[k] = work
                elif copies and self.kinds[k] in _EXPENSIVE:
                    # Stored anyway, but XLA would also turn its products into further exponentials.
                    stored.add(k)
                elif len(self.users[k]) > 1 and len(work) * copies >= _WORTH_STORING:
                    stored.add(k)
                else:
                    copied[k] = work | {k}
        return stored

    def _loops_needing(self, stored: set[int]) -> list[set[int]]:
        """For each term, the loops that would compute it, each known by its last operation."""
        needing: list[set[int]] = [set() for _ in self.kinds]
        for k in reversed(self.fusible):
            for user in self.users[k]:
                user_kind = self.kinds[user]
                if user_kind not in _FUSIBLE:
                    # Each result of the body, and each input of a while loop, is computed apart.
                    needing[k].add(user if user_kind == "dynamic_update_slice" else k)
                elif user in stored or (user_kind in _EXPENSIVE and len(needing[user]) > 1):
                    needing[k].add(user)
                else:
                    needing[k] |= needing[user]
        return needing
