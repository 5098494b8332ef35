"""Building the model's variant for each choice of options that some row has."""

import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from reljax._base.errors import StudyError, unknown
from reljax._base.files import Files
from reljax._core.declaration import Variant
from reljax._core.model import Model
from reljax._results.manifest import plain
from reljax._study.importance import with_importance
from reljax._study.inputs import FitColumns
from reljax._study.options import Varying, read_axes
from reljax._study.registry import linked, program_digest
from reljax._study.schema import Study


class Chosen(NamedTuple):
    """One choice of all the options."""

    options: dict[str, Any]
    rows: np.ndarray | None
    """Those of the table that have it; None for all."""
    variant: Variant | None
    """None if the options make no sense together."""
    fault: str = ""
    """Why they do not, or why these rows have no estimates."""
    digest: str | None = None
    """Of the user's own code, if the variant runs any."""
    structure: str | None = None
    """Otherwise, all that decides what it computes."""
    fit: FitColumns | None = None


class Variants:
    """A study's model and options. Each variant is built once."""

    def __init__(
        self, model: Model, study: Study, files: Files, known: Mapping[str, Model]
    ) -> None:
        """`known` are the models that an option may name."""
        self.model, self.study, self.files, self.known = model, study, files, known
        sections = [option.name for option in model.options if option.section]
        for key in (extra := study.model_extra or {}):
            if key not in sections:
                raise unknown("key", key, [*Study.model_fields, *sections])
        self.given = study.options | extra
        self.inner = {o.name: o for s in model.options for o in s.inner(self.given.get(s.name))}
        # A list in a section is an axis too.
        lists = {n: o.default for n, o in self.inner.items() if isinstance(o.default, list)}
        self.given |= {name: levels for name, levels in lists.items() if name not in self.given}
        self.written = {o.name: o.default for o in model.options if not o.replaces} | self.given
        self.choosable = {option.name: option for option in model.options if not option.section}
        self.choosable |= self.inner
        self.axes = read_axes(self.choosable, self.given)
        self._built: dict[str, Variant] = {}

    def is_missing(self, name: str) -> bool:
        """Whether this option is required, and only a table could still give it."""
        optional = name in self.inner or self.choosable[name].replaces
        return self.written.get(name) is None and not optional

    def before_the_table(self) -> list[Variant]:
        """Those that the study alone chooses, with an example for what only a table could give."""
        examples = {n: o.example for n, o in self.choosable.items() if self.is_missing(n)}
        found = []
        for choices, _ in self.axes:
            with suppress(*[StudyError] * bool(examples or self.axes.names or self.inner)):
                found.append(self._variant(examples | choices))
        return found

    def choose(self, varying: Varying, offered: Callable[[Variant], Variant]) -> list[Chosen]:
        """A combination that makes no sense has no variant. It is refused if all are such.

        `offered` adds to a variant what the study requests of it.
        """
        defaults = {n: o.default for n, o in self.inner.items() if o.default is not None}
        chosen, errors = [], []
        for choices, rows in varying:
            options = self.written | choices
            try:
                variant = self._variant(choices)
            except StudyError as error:
                errors.append(error)
                chosen.append(Chosen(options, rows, None, str(error)))
                continue
            variant = offered(variant)
            digest = program_digest(self.model, linked(self.model, options, self.known), variant)
            ranked = [self.study.importance.of] if self.study.importance else []
            structure = json.dumps([self.model.name, plain(options), self.files.digests, *ranked])
            chosen.append(
                Chosen(defaults | options, rows, variant, "", digest, None if digest else structure)
            )
        if len(errors) == len(chosen):
            raise errors[0]
        return chosen

    def _variant(self, choices: dict[str, Any]) -> Variant:
        options = self.written | choices
        key = repr([options.get(name) for name in self.choosable])
        if key not in self._built:
            inner = {name: options.pop(name) for name in self.inner if name in options}
            for section in (o for o in self.model.options if o.section and o.name in options):
                options[section.name] = section.with_inner(options[section.name], inner)
            variant = self.model.variant(linked(self.model, options, self.known), self.files)
            self._built[key] = with_importance(self.study, variant)
        return self._built[key]
