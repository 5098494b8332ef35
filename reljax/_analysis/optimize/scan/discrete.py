"""The best of a list of values, or of a range of whole numbers: by enumeration, if affordable."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from reljax._analysis.optimize.merit import Probe, choose, relative_noise, worse
from reljax._analysis.optimize.problem import Variable
from reljax._analysis.optimize.scale import Scale
from reljax._analysis.optimize.scan.compiling import per_row
from reljax._analysis.optimize.scan.density import Enumeration
from reljax._analysis.optimize.scan.integers import Scans, first_scan, next_scan

_ROUNDING = 1e-15


Evaluate = Callable[[Array, Probe | None], Probe]
"""Probes a value. If it is given the best so far, a result that loses to that may be rough."""


class _Found(NamedTuple):
    best: Probe
    best_bound: Probe


def search_discrete(
    evaluate: Evaluate,
    placeholder: Probe,
    variable: Variable,
    scale: Scale,
    tried: Enumeration,
    accuracy: float,
) -> Probe:
    """The best probe over the variable's values.

    The first of equals wins, except that a bound of a range wins if it is within `accuracy`.
    """

    def probe_at(x: Array, best: Probe | None) -> Probe:
        probe = evaluate(x, best)
        converged = probe.and_converged(jnp.asarray(True))
        values, exhausted = (
            {**probe.values, variable.name: x},
            probe.or_exhausted(jnp.asarray(False)),
        )
        return probe._replace(values=values, converged=converged, exhausted=exhausted)

    first = jnp.asarray(scale.low, float)
    placeholder = placeholder._replace(
        values={**placeholder.values, variable.name: first},
        converged=jnp.asarray(True),
        exhausted=jnp.asarray(False),
    )
    placeholder = per_row(placeholder, placeholder.merit)
    if variable.values is not None:
        values = jnp.asarray(variable.values, float)
        return jax.lax.scan(
            lambda best, x: (_better(probe_at(x, best), best), None), placeholder, values
        )[0]
    if tried.is_complete:
        found, finished = _try_all(probe_at, placeholder, variable.name, scale, tried), True
    else:
        found, finished = _try_some(probe_at, placeholder, variable.name, scale, tried, accuracy)
    best = choose(worse(found.best_bound, found.best, accuracy), found.best, found.best_bound)
    return best._replace(exhausted=found.best.or_exhausted(~jnp.asarray(finished)))


def _try_all(
    probe_at: Evaluate, placeholder: Probe, name: str, scale: Scale, tried: Enumeration
) -> _Found:
    def advance(index: Array, found: _Found) -> _Found:
        return _record(probe_at(scale.low + index.astype(float), found.best), found, name, scale)

    start = _Found(placeholder, placeholder)
    return jax.lax.fori_loop(jnp.asarray(0), jnp.round(tried.choices).astype(int), advance, start)


def _try_some(
    probe_at: Evaluate,
    placeholder: Probe,
    name: str,
    scale: Scale,
    tried: Enumeration,
    accuracy: float,
) -> tuple[_Found, Any]:
    """The best of the numbers that the scans ask for, and whether they came to an end."""
    noise = relative_noise(accuracy)

    def advance(state: tuple[Scans, _Found, Array]) -> tuple[Scans, _Found, Array]:
        scans, found, probes = state
        # Rough results would look like ripples.
        new = probe_at(scans.target, None)
        found = _record(new, found, name, scale)
        best_at = found.best.values[name]
        return (
            next_scan(scans, new, found.best, best_at, scale, tried.points, noise),
            found,
            probes + 1,
        )

    start = first_scan(scale, tried.points), _Found(placeholder, placeholder), jnp.asarray(0)
    scans, found, _ = jax.lax.while_loop(
        lambda state: ~state[0].done & (state[2] < tried.max_probes),
        advance,
        per_row(start, placeholder.merit),
    )
    return found, scans.done


def _record(new: Probe, found: _Found, name: str, scale: Scale) -> _Found:
    on_bound = ~scale.inside(new.values[name])
    best_bound = choose(on_bound, _better(new, found.best_bound), found.best_bound)
    return _Found(_better(new, found.best), best_bound)


def _better(new: Probe, best: Probe) -> Probe:
    better = choose(worse(best, new, _ROUNDING), new, best)
    return better._replace(exhausted=best.or_exhausted(jnp.asarray(new.exhausted)))
