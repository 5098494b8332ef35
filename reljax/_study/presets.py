"""The values that a model's own section or file gives, where the study gives none."""

from collections.abc import Collection, Mapping

import numpy as np

from reljax._analysis.distributions import Distribution
from reljax._base.dependencies import dependencies
from reljax._core.declaration import Draw, Preset
from reljax._study.headers import match_headers
from reljax._study.inputs import Entry, Formula, Inputs


def read_presets(presets: Mapping[str, Preset], is_sampled: bool) -> dict[str, Entry]:
    """As entries of [parameters]. An uncertain one is drawn only if the study samples."""

    def entry(preset: Preset) -> Entry:
        value = preset.sampled if is_sampled and preset.sampled else preset.value
        if isinstance(value, Draw):
            texts = {key: argument.text for key, argument in value.arguments.items()}
            return Distribution(
                value.family, value.arguments, {"distribution": value.family, **texts}
            )
        with np.errstate(all="ignore"):
            return value if value.names else float(value.evaluate({}))

    return {name: entry(preset) for name, preset in presets.items()}


def apply_presets(
    inputs: Inputs, presets: Mapping[str, Entry], named: Collection[str], results: Collection[str]
) -> None:
    """Add the entries that these names need, and that nothing in the study overrides."""

    def needed(candidates: Mapping[str, Entry]) -> set[str]:
        entries = {**candidates, **inputs.entries}
        return dependencies(named, {n: e for n, e in entries.items() if isinstance(e, Formula)})

    overridden = {*inputs.entries, *inputs.variables, *inputs.fit.shown}
    if inputs.table and presets:
        overridden.update(
            match_headers(inputs.table, needed(presets), {*inputs.variables, *results})
        )
    left = {name: entry for name, entry in presets.items() if name not in overridden}
    used = needed(left)
    inputs.presets = {name: entry for name, entry in left.items() if name in used}
    inputs.entries |= inputs.presets
