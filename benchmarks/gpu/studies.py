"""A large sweep of each model, in which every parameter that is not a whole number varies."""

import tomllib
from pathlib import Path

import reljax
from reljax._study.plan import resolve
from reljax._study.registry import BUILT_IN

SWEEPS = Path(__file__).parents[2] / "sweeps"
_MIN_ROWS = 10**8


def shipped(name):
    return tomllib.loads((SWEEPS / f"{name}.toml").read_text("utf-8"))


def sweep(study):
    """The study with an axis for each such parameter. A kernel does not depend on their values."""
    parameters = dict(study["parameters"])
    whole = {parameter.name for parameter in resolve(study).variant.parameters if parameter.integer}
    varying = [name for name, x in parameters.items() if name not in whole and type(x) is not str]
    length = round(_MIN_ROWS ** (1 / len(varying))) + 1
    for name in varying:
        given = parameters[name]
        first = given["from"] if isinstance(given, dict) else given
        parameters[name] = [first[0] if isinstance(first, list) else first] * length
    return study | {"parameters": parameters}


def of_each_model():
    """From the study that `reljax new` prints: one output, with all its sensitivities."""
    return {name: sweep(tomllib.loads(reljax.new(model))) for name, model in BUILT_IN.items()}
