"""What the chosen laws cost to evaluate, for the engine to size its work by."""

from reljax._base.cost import Cost, power_of_two
from reljax.laws.custom import Custom
from reljax.laws.distribution import Distribution
from reljax.laws.families import Gamma, PowerLaw, TruncatedNormal
from reljax.laws.slots import Causes

# A tile's arrays should together stay in a core's cache.
_TILE_BYTES = 2**19
_MIN_TILE, _MAX_TILE = 4, 512
# Two power laws are integrated node by node, and a step of that loop needs rows to pay for it.
_POWER_LAWS_TILE = 256
# The arrays that a law works on for each time. The gamma law has a quadrature of its own.
_ARRAYS, _GAMMA_ARRAYS = 3, 30
_ROW_SECONDS, _SECONDS_PER_ELEMENT, _ROW_BYTES = 8e-8, 4e-9, 256


def cost_at_times(times: int, *choices: Causes) -> Cost:
    """The estimated cost of evaluating all these laws at this many times."""
    arrays = times * sum(_GAMMA_ARRAYS if kind is Gamma else _ARRAYS for kind in _kinds(choices))
    tile = max(power_of_two(_TILE_BYTES / (8 * arrays), _MAX_TILE), _MIN_TILE)
    return Cost(_ROW_SECONDS + _SECONDS_PER_ELEMENT * arrays, _ROW_BYTES + 8 * arrays, tile)


def cost_of_integral(*choices: Causes) -> Cost:
    """The estimated cost of one quadrature over all these laws."""
    kinds = _kinds(choices)
    cost = cost_at_times(max(kind.nodes for kind in kinds), *choices)
    are_power_laws = len(kinds) == 2 and all(issubclass(kind, PowerLaw) for kind in kinds)
    return cost._replace(tile=_POWER_LAWS_TILE) if are_power_laws else cost


def cost_of_mean(choice: Causes) -> Cost:
    """The estimated cost of `Distribution.restricted_mean`."""
    kinds = _kinds((choice,))
    integrated = len(kinds) > 1 or kinds[0] in (TruncatedNormal, Custom)
    return cost_of_integral(choice) if integrated else cost_at_times(3, choice)


def _kinds(choices: tuple[Causes, ...]) -> list[type[Distribution]]:
    binders = (law.bind for choice in choices for _, law in choice)
    return [bind if isinstance(bind, type) else Custom for bind in binders]
