"""Batch sensitivities and optima for reliability and availability models."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from reljax._base.errors import StudyError, StudyWarning
from reljax._version import __version__

if TYPE_CHECKING:
    from reljax._api.evaluation import eval
    from reljax._api.fitting import fit
    from reljax._api.running import run
    from reljax._api.starter import new
    from reljax._base.status import Status, inaccurate, invalid
    from reljax._core.declaration import Output, Parameter
    from reljax._core.model import model
    from reljax._core.row import Outcome
    from reljax._report.exports import export
    from reljax._report.plots import plot
    from reljax._report.summary import show
    from reljax._study.schema import Study

__all__ = [
    "Outcome",
    "Output",
    "Parameter",
    "Status",
    "Study",
    "StudyError",
    "StudyWarning",
    "__version__",
    "eval",
    "export",
    "fit",
    "inaccurate",
    "invalid",
    "model",
    "new",
    "plot",
    "run",
    "show",
]

# Imported on first use, so that `reljax --help` does not wait for JAX.
_HOMES = {
    "Outcome": "_core.row",
    "Output": "_core.declaration",
    "Parameter": "_core.declaration",
    "Status": "_base.status",
    "Study": "_study.schema",
    "eval": "_api.evaluation",
    "export": "_report.exports",
    "fit": "_api.fitting",
    "inaccurate": "_base.status",
    "invalid": "_base.status",
    "model": "_core.model",
    "new": "_api.starter",
    "plot": "_report.plots",
    "run": "_api.running",
    "show": "_report.summary",
}


def __getattr__(name: str) -> Any:
    if name in ("laws", "models"):
        return import_module(f"reljax.{name}")
    if name in _HOMES:
        return getattr(import_module(f"reljax.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'reljax' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
