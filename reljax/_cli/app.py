"""The command line. Each command imports what it needs, so that --help is instant."""

import gc
import io
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from reljax._base.errors import StudyError, StudyWarning, printable
from reljax._version import __version__

_OBJECTS_BETWEEN_COLLECTIONS = 50_000

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Result = Annotated[str, typer.Argument(metavar="DIR", help="The folder or URI of a result.")]
Plugins = Annotated[
    list[Path] | None,
    typer.Option("--plugin", metavar="FILE.py", help="A Python file with models of your own."),
]


def _print_version(asked: bool) -> None:
    if asked:
        print(f"reljax {__version__}")
        raise typer.Exit


@app.callback()
def reljax(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Sweeps, sensitivities and optima for reliability and availability models."""


@app.command()
def run(
    study: Annotated[Path, typer.Argument(metavar="STUDY", help="The study file.")],
    out: Annotated[
        str | None,
        typer.Option(
            metavar="DIR|FILE",
            help="A folder, a URI, or a .csv or .xlsx file. By default results/<study name>.",
        ),
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace the file, or the folder's result.")
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only check, and print rows, columns, path and size.")
    ] = False,
    device: Annotated[
        str | None, typer.Option(help="cpu, gpu, or the like of gpu:0,1. By default every GPU.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
    ] = None,
    plugins: Plugins = None,
) -> None:
    """Run a study into a folder of Parquet parts or a spreadsheet, or resume it."""
    with _without_collecting():
        from reljax._cli.run import run_study

    run_study(study, out, overwrite, dry_run, device, scheduler, plugins or [])


@app.command(name="eval")
def evaluate(
    model: Annotated[str, typer.Argument(metavar="MODEL")],
    values: Annotated[
        list[str] | None, typer.Argument(metavar="NAME=VALUE...", help="Options and parameters.")
    ] = None,
    of: Annotated[
        list[str] | None,
        typer.Option(metavar="OUTPUT", help="Only this output, with all its elasticities."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print everything as JSON.")] = False,
    plugins: Plugins = None,
) -> None:
    """Compute one design: its outputs and ranked elasticities."""
    from reljax._cli.eval import print_evaluation

    print_evaluation(model, values or [], of or None, as_json, plugins or [])


@app.command()
def fit(
    records: Annotated[
        str, typer.Argument(metavar="RECORDS", help="A table with the columns time and event.")
    ],
    by: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Fit each value of this column apart. Repeatable."),
    ] = None,
    law: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Only this law. Repeat it for several."),
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Draw the probability plot in this .png or .svg file."),
    ] = None,
    column: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=HEADER", help="The like of 'time=Age (h)'. Repeatable."),
    ] = None,
    sheet: Annotated[str | None, typer.Option(metavar="NAME", help="A workbook's sheet.")] = None,
    decimal: Annotated[
        str | None,
        typer.Option(metavar="MARK", help="'.' or ',', where the file does not show it."),
    ] = None,
    encoding: Annotated[
        str | None, typer.Option(metavar="NAME", help="The like of cp1251, where it is misjudged.")
    ] = None,
) -> None:
    """Fit laws to records of failures and survivors, and rank them."""
    with _without_collecting():
        from reljax._cli.fit import print_fits

    source = {"path": records, "sheet": sheet, "decimal": decimal, "encoding": encoding}
    print_fits(source, column or [], by or [], law or [], plot)


@app.command()
def new(model: Annotated[str, typer.Argument(metavar="MODEL")], plugins: Plugins = None) -> None:
    """Print a commented study that runs."""
    from reljax._api import starter
    from reljax._study import registry

    text = starter.new(registry.find_model(model, plugins or []))
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8")  # it is going into a study file
    print(text, end="")


@app.command()
def models(
    model: Annotated[str | None, typer.Argument(metavar="[MODEL]")] = None,
    plugins: Plugins = None,
) -> None:
    """List the models, or one model's options, parameters and outputs."""
    from reljax._cli.describe import print_models

    print_models(model, plugins or [])


@app.command()
def show(folder: Result) -> None:
    """Summarise a result: statuses, ranges, extremes, elasticities and rows."""
    from reljax._report import summary

    print(summary.show(folder))


@app.command()
def plot(
    folder: Result,
    x: Annotated[
        str | None, typer.Option("--x", metavar="COLUMN", help="The column to draw over.")
    ] = None,
    y: Annotated[
        list[str] | None,
        typer.Option("--y", metavar="COLUMN", help="A column to draw. Repeat it for several."),
    ] = None,
    by: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Draw a line for each value of this.")
    ] = None,
    where: Annotated[
        list[str] | None,
        typer.Option(metavar="CONDITION", help="The like of period=730 or 'mtbf>1e4'. Repeatable."),
    ] = None,
    kind: Annotated[
        str | None,
        typer.Option(
            help="best, curves, front, heatmap, histogram, importance, ranking, sobol, tornado "
            "or tradeoff."
        ),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A .png or .svg file. By default <folder name>.png."),
    ] = None,
) -> None:
    """Draw a result, in a picture chosen to suit it."""
    from reljax._report import plots

    out = out or Path(f"{Path(folder).resolve().name}.png")
    plots.plot(folder, x=x, y=y, by=by, where=where, kind=kind, out=out)
    print(f"Wrote {printable(out)}")


@app.command()
def tree(
    study: Annotated[Path, typer.Argument(metavar="STUDY", help="A study of the model system.")],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw it in this .png or .svg file.")
    ] = None,
    plugins: Plugins = None,
) -> None:
    """Print or draw the structure of a study's fault tree."""
    from reljax._cli.tree import print_tree

    print_tree(study, out, plugins or [])


@app.command()
def export(
    folder: Result,
    file: Annotated[str, typer.Argument(metavar="FILE", help="A .csv or .xlsx file.")],
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace the file if it exists.")
    ] = False,
) -> None:
    """Write a result's rows to a CSV file or an Excel workbook."""
    from reljax._report import exports

    print(f"Wrote {printable(exports.export(folder, file, overwrite=overwrite))}")


def main() -> None:
    # JAX would otherwise take three quarters of each GPU's memory at once.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("always", StudyWarning)
        warnings.showwarning = _show_warning
        try:
            app(prog_name="reljax")
        except (StudyError, OSError, MemoryError) as error:
            lines = [str(error) or "the memory ran out", *getattr(error, "__notes__", ())]
            _complain("error", "\n".join(lines), "bold red")
            sys.exit(2 if isinstance(error, StudyError) else 1)


@contextmanager
def _without_collecting() -> Iterator[None]:
    """Imports make no garbage, and searching them for it, now and at exit, takes half a second.

    Tracing makes little, so afterwards it is searched for less often.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        gc.enable()


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    _complain("warning", message, "bold yellow")


def _complain(label: str, message: object, style: str) -> None:
    from reljax._cli import terminal

    terminal.complain(label, message, style)
