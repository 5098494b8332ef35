"""Another model as a component, which is down with that model's long-run unavailability."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from reljax._base.errors import StudyError
from reljax._base.expressions import Expression
from reljax._base.status import Flag, invalid
from reljax._core.declaration import Condition, Draw, Preset, Variant
from reljax._core.row import Flags, Values
from reljax._systems.components import copies, prefixed
from reljax._systems.processes import Constant, Process, State
from reljax._systems.system import Component, Prepared, Row

# From so many components of one model, compiling it for each takes longer than mapping it.
_MIN_MAPPED = 6


class Submodel(Component):
    has_long_run = is_constant = is_model = True
    has_frequency = False

    def __init__(self, name: str, count: int | None, variant: Variant) -> None:
        self.name, self.variant, self.events = name, variant, copies(name, count)
        outputs = {output.name: output for output in variant.outputs}
        measure = outputs.get("unavailability") or outputs.get("pfd_avg")
        if measure is None:
            raise StudyError("a component's model needs the output 'unavailability' or 'pfd_avg'")
        self.down, self.up = measure.name, measure.complement
        self.has_cost_rate = "cost_rate" in outputs
        used = [outputs[key] for key in (self.down, self.up, "cost_rate") if key in outputs]
        needed, idle = {o.needs for o in used}, {o.needs for o in variant.outputs}
        self.keys = [
            replace(p, optional=False) if p.name in needed else p
            for p in variant.parameters
            if p.name in needed or not (p.optional and p.name in idle)
        ]
        self.parameters = [prefixed(name, key) for key in self.keys]
        self.conditions = [
            Condition(replace(quantity, name=f"{name}: {quantity.name}"), self._renamed(expression))
            for quantity, expression in variant.conditions
        ]
        self.implicit = [f"{name}_{key}" for key in variant.implicit]
        self.cost, self.accuracy = (
            variant.cost(frozenset([self.down])),
            max(variant.accuracy, 1e-11),
        )

    @property
    def presets(self) -> dict[str, Preset]:
        def renamed(preset: Preset) -> Preset:
            value, sampled = self._renamed(preset.value), preset.sampled
            if isinstance(sampled, Draw):
                arguments = {key: self._renamed(x) for key, x in sampled.arguments.items()}
                return Preset(value, Draw(sampled.family, arguments))
            return Preset(value, sampled and self._renamed(sampled))

        return {f"{self.name}_{key}": renamed(x) for key, x in self.variant.presets.items()}

    def prepare(self, values: Values, wanted: frozenset[str]) -> Prepared:
        if not (asked := self.asked(wanted)):
            return {}, {}
        return self.named(*self.variant.evaluate(self.inputs(values), asked), asked)

    def asked(self, wanted: frozenset[str]) -> frozenset[str]:
        """The model's outputs that these outputs of the system need."""
        asked = {self.down, self.up or self.down} if wanted - {"cost_rate"} else set()
        return frozenset(asked | (wanted & {"cost_rate"} if self.has_cost_rate else set()))

    def inputs(self, values: Values) -> dict[str, Array]:
        """Its parameters, under the model's own names."""
        named = zip(self.keys, self.parameters, strict=True)
        return {key.name: values[p.name] for key, p in named if p.name in values}

    def named(self, found: Values, flags: Flags, asked: frozenset[str]) -> Prepared:
        """The model's outputs and flags, under this component's name."""
        flags = {Flag(f.status, f"{self.name}: {f.cause}"): x for f, x in flags.items()}
        if self.down in asked:
            cause = f"{self.name}: {self.down} is not from 0 to 1"
            flags[invalid(cause)] = (found[self.down] < 0) | (found[self.down] > 1 + 1e-12)
        return {self._result(key): jnp.asarray(found[key], float) for key in asked}, flags

    def processes(self, row: Row) -> Sequence[Process]:
        down = row.values[self._result(self.down)]
        up = row.values[self._result(self.up)] if self.up else 1 - down
        return [Constant(State(down, up))] * len(self.events)

    def cost_rate(self, values: Values) -> Array:
        return len(self.events) * values[self._result("cost_rate")]

    def _result(self, output: str) -> str:
        return f"{output} of {self.name}"  # no parameter's name holds a space

    def _renamed(self, expression: Expression) -> Expression:
        steps = (f"{self.name}_{s}" if isinstance(s, str) else s for s in expression.steps)
        return Expression(f"{self.name}: {expression.text}", tuple(steps))


def prepare_all(
    components: Sequence[Component], values: Values, wanted: frozenset[str]
) -> Iterator[Prepared]:
    """Each component's `prepare`, in order, with one vmap over many that share a model."""
    alike: dict[Hashable, list[Submodel]] = defaultdict(list)
    for component in components:
        if isinstance(component, Submodel) and component.cost.tile > 1 and component.asked(wanted):
            alike[id(component.variant), *component.inputs(values)].append(component)
    mapped: dict[Component, Prepared] = {}
    for group in alike.values():
        if len(group) >= _MIN_MAPPED and group[0].inputs(values):
            mapped |= zip(group, _prepare_together(group, values, wanted), strict=True)
    return (mapped.get(c) or c.prepare(values, wanted) for c in components)


def _prepare_together(
    group: Sequence[Submodel], values: Values, wanted: frozenset[str]
) -> Iterator[Prepared]:
    asked, evaluate = group[0].asked(wanted), group[0].variant.evaluate
    order: list[Flag] = []

    def of_one(inputs: Values) -> tuple[dict[str, Array], list[Array]]:
        found, flags = evaluate(inputs, asked)
        order.extend(flags)  # a dict would come back sorted
        return {key: found[key] for key in asked}, [jnp.asarray(x) for x in flags.values()]

    stacked = jax.tree.map(lambda *x: jnp.stack(x), *(c.inputs(values) for c in group))
    found, flags = _stored(jax.vmap(of_one)(_stored(stacked)))
    columns = {key: jnp.unstack(x) for key, x in found.items()}
    for k, component in enumerate(group):
        own_flags = {flag: x[k] for flag, x in zip(order, flags, strict=True)}
        yield component.named({key: x[k] for key, x in columns.items()}, own_flags, asked)


def _stored(arrays: Any) -> Any:
    """Keep XLA from computing an array anew for each element that is taken from it.

    One barrier for them all would give every array a tangent as soon as one has.
    """
    return jax.tree.map(lax.optimization_barrier, arrays)
