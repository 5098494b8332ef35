"""Forward-mode derivatives of a chain's solver, in memory that suits the chain's size."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

from reljax._numerics.ctmc.costs import MIN_LARGE
from reljax._numerics.derivatives import by_forward_passes, via_forward_mode, with_jacobian

T = TypeVar("T")


def in_forward_mode(function: Callable[..., T], size: int) -> Callable[..., T]:
    """`via_forward_mode`, but a large chain holds the tangents of only one argument at a time."""
    if size < MIN_LARGE:
        return via_forward_mode(function)
    return with_jacobian(function, partial(by_forward_passes, function))
