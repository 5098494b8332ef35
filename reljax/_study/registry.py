"""Finding a model by name, among ours and those in the user's plug-in files."""

import hashlib
import re
import sys
import traceback
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import jax

from reljax import models
from reljax._base.errors import StudyError, unknown, warn
from reljax._base.files import PACKAGE_FOLDER, Files
from reljax._core.declaration import Variant
from reljax._core.model import Model
from reljax._core.settings import engine_settings, lowered_whole
from reljax._results.manifest import plain

BUILT_IN: dict[str, Model] = {name: getattr(models, name) for name in models.__all__}


def all_models(plugins: Sequence[str | Path] = (), files: Files | None = None) -> dict[str, Model]:
    found = dict(BUILT_IN)
    for path in map(Path, plugins):
        source = Files().read(path)
        if files is not None:
            files.record(f"<plug-in> {path.name}", source)
        for model in _models_in(path, source):
            if found.setdefault(model.name, model) is not model:
                raise StudyError(f"{path}: there is already a model named '{model.name}'")
    return found


def find_model(written: Any, plugins: Sequence[str | Path] = ()) -> Model:
    return model_among(written, all_models(plugins) if isinstance(written, str) else {})


def model_among(written: Any, known: Mapping[str, Model]) -> Model:
    if isinstance(written, Model):
        return written
    if not isinstance(written, str):
        raise StudyError("'model' must be a model's name, or a function declared by reljax.model")
    if written not in known:
        raise unknown("model", written, known)
    return known[written]


def linked(model: Model, options: Mapping[str, Any], known: Mapping[str, Model]) -> dict[str, Any]:
    """The options, with the plug-ins' models that they name in place of the names."""
    plugins = {name: found for name, found in known.items() if name not in BUILT_IN}
    by_name = {option.name: option for option in model.options}
    return {k: by_name[k].linked(x, plugins) if k in by_name else x for k, x in options.items()}


def program_digest(model: Model, options: Mapping[str, Any], variant: Variant) -> str | None:
    """A digest of what the user's own code computes, or None if the study runs none.

    The source would not do: it can import other files and close over any data.
    """
    if BUILT_IN.get(model.name) is model and not _holds_objects(options):
        return None
    wanted = frozenset(output.name for output in variant.outputs)
    scalars = {p.name: jax.ShapeDtypeStruct((), "float64") for p in variant.parameters}
    try:
        with engine_settings():
            program = lowered_whole(
                lambda x: variant.evaluate(x, wanted), scalars, keep_unused=True
            )
    except StudyError:
        raise
    except Exception as error:
        raise StudyError(f"the model {model.name} cannot be traced: {_brief(error)}") from error
    text = program.as_text()
    if re.search(r"[<x]b?f(16|32)>", text):
        warn(
            f"the model {model.name} holds float32 numbers, with only 7 digits. Make its constant "
            "arrays with NumPy, or inside its function"
        )
    declared = [(p.name, p.range, p.integer) for p in variant.parameters]
    declared += [(o.name, o.complement or "", o.may_be_null) for o in variant.outputs]
    return hashlib.sha256(repr([text, declared, variant.accuracy]).encode()).hexdigest()


def _holds_objects(written: Any) -> bool:
    if isinstance(written, Mapping):
        return any(map(_holds_objects, written.values()))
    if isinstance(written, list | tuple):
        return any(map(_holds_objects, written))
    is_data = hasattr(written, "shape") or isinstance(written, Path)
    return not is_data and plain(written) != written and not isinstance(written, float)


def _models_in(path: Path, source: bytes) -> list[Model]:
    # The module is dropped from sys.modules so that its models travel to a cluster by value.
    module = ModuleType(f"reljax_plugin_{path.stem}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    sys.path.insert(0, str(path.resolve().parent))
    try:
        with engine_settings():
            exec(compile(source, path, "exec"), vars(module))
    except Exception as error:
        raise StudyError(f"the plug-in {path} failed: {_brief(error)}") from error
    finally:
        del sys.modules[module.__name__], sys.path[0]
    ours = list(BUILT_IN.values())
    found = [item for item in vars(module).values() if isinstance(item, Model) and item not in ours]
    if not found:
        raise StudyError(f"the plug-in {path} declares no model with @reljax.model")
    return found


def _brief(error: Exception) -> str:
    """The error's first line, and the last line of the user's own code that it passed."""
    libraries = (str(PACKAGE_FOLDER), sys.prefix, sys.base_prefix, "<")
    frames = traceback.extract_tb(error.__traceback__)
    theirs = [frame for frame in frames if not frame.filename.startswith(libraries)]
    where = f" ({theirs[-1].filename}, line {theirs[-1].lineno})" if theirs else ""
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}{where}"
