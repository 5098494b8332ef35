"""A model: a pure function with its declaration, callable by users and by the engine."""

import inspect
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp

from reljax._base.cost import Cost
from reljax._base.dependencies import dependencies, topological_order
from reljax._base.errors import StudyError, listing, located, unknown
from reljax._base.files import Files
from reljax._base.status import Flag
from reljax._core import description
from reljax._core.broadcasting import MAX_KEPT, broadcasting
from reljax._core.declaration import Accompanied, OnRequest, Option, Output, Parameter, Variant
from reljax._core.nesting import with_inherited_flags
from reljax._core.row import Outcome, RowFunction, Values
from reljax._core.settings import is_standard_tracing
from reljax._numerics import arithmetic

_RESERVED = ("row", "draw", "status", "pi", "outputs", "wanted")
_VARIANTS: dict[Hashable, Variant] = {}


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    # A family of row functions, one for each choice of options. Each has a docstring of its own.

    name: str
    summary: str
    options: tuple[Option, ...]
    build: Callable[..., Variant]
    """Takes each option's choice by keyword."""

    @property
    def example_options(self) -> dict[str, Any]:
        """The defaults, and an example for each required option."""
        needed = (option for option in self.options if not option.replaces)
        return {o.name: o.example if o.default is None else o.default for o in needed}

    @property
    def example(self) -> Variant:
        """The variant of `example_options`, with all that it offers on request."""
        variant = _variant_for_call(self, self.example_options)
        return variant.extended or variant

    @property
    def __doc__(self) -> str:  # type: ignore[override]
        return description.docstring(self.name, self.summary, self.options, self.example)

    @cached_property
    def __signature__(self) -> inspect.Signature:
        return description.signature(self.options, self.example)

    def __repr__(self) -> str:
        return f"<reljax model {self.name}>"

    def variant(self, written: Mapping[str, Any], files: Files | None = None) -> Variant:
        """Check the options as a user wrote them, and build the model that they choose."""
        options = {option.name: option for option in self.options}
        for name in written.keys() - options.keys():
            raise unknown(f"{self.name} option", name, options)
        choices = dict.fromkeys(options)
        for name, option in options.items():
            value = written.get(name, option.default)
            if value is None and option.replaces:
                continue
            if value is None:
                raise StudyError(f"{self.name} needs '{name}': {option.meaning}")
            with located(name if option.section else f"options.{name}"):
                choices[name] = option.choose(value, files or Files())
        return self.build(**choices)

    def __call__(self, *, outputs: Sequence[str] | None = None, **arguments: Any) -> Any:
        """Evaluate at the given options and parameters. `help` on the model lists them."""
        if jax.dtypes.canonicalize_dtype(float) != jnp.float64:
            raise RuntimeError(
                f"{self.name} needs float64. Turn it on at the start of your program with\n"
                '    jax.config.update("jax_enable_x64", True)'
            )
        written = {o.name: arguments.pop(o.name) for o in self.options if o.name in arguments}
        variant = _variant_for_call(self, written)
        values = with_defaults(variant.extended or variant, arguments)
        variant = variant.offering(outputs or ())
        names = available_outputs(variant, values, outputs, everything=True)
        arrays = {name: jnp.asarray(value, float) for name, value in values.items()}
        return broadcasting(self.name, variant, names, is_standard_tracing())(arrays)


def model(
    *,
    parameters: Sequence[Parameter],
    outputs: Sequence[Output],
    options: Sequence[Option] = (),
    accuracy: float | Callable[..., float] = 1e-12,
    cost: Cost | Callable[..., Cost] = Cost(),  # noqa: B008 (a tuple)
) -> Callable[[Callable[..., Any]], Model]:
    """Declare a pure JAX function of scalars as a model.

    The function takes its parameters and options by keyword, and `wanted`, the set of outputs
    asked for, if it has an argument of that name. It returns a dict of the outputs, or an
    `Outcome` of that dict and its flags. Its name becomes the model's, and the first line of its
    docstring the model's summary.

    Args:
        parameters: A `Parameter` for each input.
        outputs: An `Output` for each result.
        options: The choices of structure, such as a slot for a law. For built-in models.
        accuracy: The relative error of the outputs, or a function of the options that gives it.
            The optimiser takes smaller differences for ties, and Sobol indices for noise.
        cost: What one row costs, or a function of the options and of `wanted` that gives it. It
            sizes chunks and parts. For built-in models.

    Returns:
        A decorator, which gives a model to call or to name in a study.

    Example:
        >>> @reljax.model(parameters=[Parameter("rate")], outputs=[Output("mttf")])
        ... def unit(rate):
        ...     return {"mttf": 1 / rate}
    """

    def declare(function: Callable[..., Any]) -> Model:
        with located(f"the model {function.__name__}"):
            _check_declaration(parameters, outputs)
        takes_wanted = "wanted" in inspect.signature(function).parameters
        is_built_in = str(function.__module__).startswith("reljax.")
        has_fast_path = is_built_in and "fast_path" in inspect.signature(function).parameters

        def build(**choices: Any) -> Variant:
            chosen = [o for o in options if not (o.replaces and choices[o.name] is None)]

            def evaluate(values: Values, wanted: frozenset[str]) -> Outcome:
                if is_built_in:  # it calls no other model, and looking would trace it twice
                    return own_outcome(values, wanted)
                return with_inherited_flags(partial(own_outcome, wanted=wanted), dict(values))

            def own_outcome(values: Values, wanted: frozenset[str], **extra: bool) -> Outcome:
                arguments: dict[str, Any] = {p.name: values.get(p.name) for p in parameters}
                arguments |= dict.fromkeys(choices) | extra
                arguments |= {o.name: o.bind(choices[o.name], values) for o in chosen}
                result = function(**arguments, **({"wanted": wanted} if takes_wanted else {}))
                return _as_outcome(function.__name__, result, wanted)

            def fast_path(wanted: frozenset[str]) -> RowFunction | None:
                """Only an output that needs an optional parameter is costly enough to have one."""
                is_costly = any(output.needs for output in outputs if output.name in wanted)
                if not (has_fast_path and is_costly):
                    return None
                return partial(own_outcome, fast_path=True)

            brought = [p for option in chosen for p in option.parameters(choices[option.name])]
            replaced = {option.replaces for option in chosen}
            whole = Variant(
                (*brought, *(p for p in parameters if p.name not in replaced)),
                tuple(outputs),
                evaluate,
                accuracy(**choices) if callable(accuracy) else accuracy,
                lambda wanted: _cost_of(cost, choices, wanted),
                fast_path=fast_path,
            )
            return _until_requested(whole)

        summary = (inspect.getdoc(function) or "").partition("\n")[0]
        return Model(function.__name__, summary, tuple(options), build)

    return declare


def _until_requested(whole: Variant) -> Variant:
    """The variant without its `OnRequest` parameters and the outputs that need them."""
    if not (names := {p.name for p in whole.parameters if isinstance(p, OnRequest)}):
        return whole
    return replace(
        whole,
        parameters=tuple(p for p in whole.parameters if p.name not in names),
        outputs=tuple(output for output in whole.outputs if output.needs not in names),
        extended=whole,
    )


def with_defaults(variant: Variant, given: Mapping[str, Any]) -> dict[str, Any]:
    """The values of a direct call: those given, then the presets, then the defaults."""
    declared = [p.name for p in variant.parameters]
    presets = {name: preset for name, preset in variant.presets.items() if name not in given}
    needed = dependencies(declared, presets)
    for name in given.keys() - needed:
        raise unknown("parameter", name, [*declared, *sorted(needed.difference(declared))])
    presets = {name: preset for name, preset in presets.items() if name in needed}
    require_parameters(variant, {*given, *presets})
    used = {name for preset in presets.values() for name in preset.names}
    idle = variant.implicit - used
    defaults = (p for p in variant.parameters if p.default is not None and p.name not in idle)
    values = {p.name: p.default for p in defaults} | dict(given)
    if missing := sorted(used - {*values, *presets}):
        raise StudyError(f"missing parameter{'s' * (len(missing) > 1)} {listing(missing)}")
    for name in topological_order(presets):
        point = {key: jnp.asarray(values[key], float) for key in presets[name].names}
        values[name] = arithmetic.evaluate(presets[name].value, point)
    return {name: values[name] for name in declared if name in values}


def require_parameters(variant: Variant, given: Collection[str]) -> None:
    if missing := [p for p in variant.parameters if p.required and p.name not in given]:
        names = listing(f"'{p.name}' ({p.meaning})" if p.meaning else p.name for p in missing)
        raise StudyError(f"missing parameter{'s' * (len(missing) > 1)} {names}")
    require_companions(variant, given)


def require_companions(variant: Variant, given: Collection[str]) -> None:
    for p in variant.parameters:
        if isinstance(p, Accompanied) and p.name in given and p.needs not in given:
            raise StudyError(f"the parameter '{p.name}' needs the parameter '{p.needs}'")


def available_outputs(
    variant: Variant, given: Collection[str], asked: Iterable[str] | None, everything: bool = False
) -> tuple[str, ...]:
    """The outputs asked for, checked, or else those that exist with the given parameters."""
    if asked is None:
        possible = (o for o in variant.outputs if o.needs is None or o.needs in given)
        return tuple(o.name for o in possible if o.by_default or everything)
    declared = {output.name: output for output in variant.outputs}
    for name in asked:
        if name not in declared:
            raise unknown("output", name, [o.name for o in (variant.extended or variant).outputs])
        if (needs := declared[name].needs) and needs not in given:
            raise StudyError(f"the output '{name}' needs the parameter '{needs}'")
    return tuple(dict.fromkeys(asked))


def _cost_of(
    cost: Cost | Callable[..., Cost], choices: Mapping[str, Any], wanted: frozenset[str]
) -> Cost:
    if not callable(cost):
        return cost
    takes_wanted = "wanted" in inspect.signature(cost).parameters
    return cost(**choices, **({"wanted": wanted} if takes_wanted else {}))


def _check_declaration(parameters: Sequence[Parameter], outputs: Sequence[Output]) -> None:
    if not outputs or not all(isinstance(output, Output) for output in outputs):
        raise StudyError("'outputs' must be a list of reljax.Output")
    if not all(isinstance(parameter, Parameter) for parameter in parameters):
        raise StudyError("'parameters' must be a list of reljax.Parameter")
    results = [output.name for output in outputs]
    names = [*(parameter.name for parameter in parameters), *results]
    for name in names:
        if names.count(name) > 1 or name in _RESERVED or "__" in name or not name.isidentifier():
            raise StudyError(f"the name '{name}' is repeated, reserved or not a plain name")
    for output in outputs:
        if output.complement and output.complement not in results:
            raise unknown("complement", output.complement, results)


def _as_outcome(name: str, result: Any, wanted: frozenset[str]) -> Outcome:
    values, flags = result if isinstance(result, Outcome) else (result, {})
    if not isinstance(values, Mapping):
        raise StudyError(f"the model {name} must return a dict of its outputs")
    if not all(isinstance(flag, Flag) for flag in flags):
        raise StudyError(f"the model {name} must flag by reljax.invalid or reljax.inaccurate")
    if missing := wanted - values.keys():
        raise StudyError(f"the model {name} did not return {listing(sorted(missing))}")
    arrays = {output: jnp.asarray(values[output], float) for output in sorted(wanted)}
    if shaped := [output for output, array in arrays.items() if array.ndim]:
        raise StudyError(f"the model {name} must return a single number for {listing(shaped)}")
    return Outcome(arrays, dict(flags))


def _variant_for_call(model: Model, written: Mapping[str, Any]) -> Variant:
    """The same variant for the same options, so that a call in a loop compiles once."""
    files = Files()
    try:
        key = model, _frozen(written)
        known = _VARIANTS.get(key)
    except TypeError:  # an option holds a DataFrame or the like
        return model.variant(written)
    variant = known or model.variant(written, files)
    if not files.digests:  # a file may change
        if len(_VARIANTS) >= MAX_KEPT:
            _VARIANTS.clear()
        _VARIANTS[key] = variant
    return variant


def _frozen(value: Any) -> tuple[Any, ...]:
    if isinstance(value, Mapping):
        return Mapping, *((key, _frozen(item)) for key, item in value.items())
    if isinstance(value, list | tuple):
        return tuple(map(_frozen, value))
    return type(value), value
