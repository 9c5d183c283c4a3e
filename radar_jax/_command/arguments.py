"""The command's arguments. Nothing slow is imported until a subcommand runs."""

import csv
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import radar_jax
from radar_jax import tables
from radar_jax._command import output
from radar_jax._command.text import printable

_SHOWN = 30
_FILES = click.argument("files", nargs=-1, required=True)
_MODEL = click.argument("model", type=click.Path())


def _names(flag: str, text: str) -> Callable[[Any], Any]:
    """A list such as A,B. It may be repeated, and a name with a comma is quoted as in CSV."""

    def split(context: Any, option: Any, values: tuple[str, ...]) -> list[str]:
        return [name.strip() for row in csv.reader(values) for name in row if name.strip()]

    return click.option(flag, multiple=True, callback=split, metavar="A,B", help=text)


def _reading(function: Any) -> Any:
    options = (
        click.option("--date-order", type=click.Choice(["dmy", "mdy"]), help="As in 01/02/2024."),
        click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
        click.option("--encoding", metavar="NAME", help="Of text that is not UTF-8 or Western."),
        click.option("--missing", multiple=True, help="A further mark of a missing cell."),
    )
    for option in options:
        function = option(function)
    return function


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(radar_jax.__version__)
def command() -> None:
    """From a raw table to a short linear model with readable names.

    \b
      radar-jax fit flights.csv --target arr_delay --model delay.radar
      radar-jax show delay.radar
      radar-jax predict delay.radar new.csv > predictions.csv
    """


@command.command()
@_FILES
@click.option("--target", metavar="COLUMN", help="The column to predict; svmlight needs none.")
@click.option("--model", required=True, type=click.Path(), help="The model file to write.")
@click.option("--task", type=click.Choice(["regression", "classes"]), help="Default: judged.")
@_names("--classes", "Every label, which spares a large pipe from being copied to disk.")
@_names("--categorical", "Read as levels, such as ids that are whole numbers.")
@_names("--numeric", "Read as numbers.")
@_names("--text", "Read as words.")
@_names("--date", "Read as dates.")
@_names("--ignore", "Leave out.")
@click.option("--weight", metavar="COLUMN", help="The rows' weights.")
@click.option("--weights-are-counts", is_flag=True, help="A row stands for that many rows.")
@_names("--infer", "Give 95% intervals for these columns, or levels such as dest=ORD.")
@_reading
@click.option("--stream/--no-stream", default=None, help="One pass. Default: above 64 MB.")
@click.option("--workers", type=click.IntRange(1), metavar="N", help="Start a local Dask cluster.")
@click.option("--scheduler", metavar="ADDRESS", help="Join a Dask cluster.")
@click.option(
    "--checkpoint",
    type=click.FloatRange(0),
    metavar="SECONDS",
    help="Save the pass this often, with some rows, in the model file.",
)
@click.option("--resume", is_flag=True, help="Go on from the checkpoint, if any, and keep them.")
@click.option("--progress/--no-progress", default=None, help="Default: on a terminal.")
def fit(files: tuple[str, ...], progress: bool | None, **options: Any) -> None:
    """Learn a model from files, folders, or - for standard input.

    They may be CSV, TSV or svmlight, plain or compressed, or Parquet.
    """
    shown = sys.stderr.isatty() if progress is None else progress
    model = tables.fit(files, progress=shown, **options)
    print(output.summary(model))
    print(printable(f"Wrote {options['model']}."))


@command.command()
@_MODEL
@click.option("--top", type=click.IntRange(0), metavar="N", help="Terms to show; 0 for all.")
@click.option("--json", is_flag=True, help="Print JSON, by default with all terms.")
@click.option("--plot", type=click.Path(path_type=Path), help="Also draw to a PNG, SVG or PDF.")
def show(model: str, top: int | None, json: bool, plot: Path | None) -> None:
    """List a model's coefficients by importance."""
    loaded, shown = tables.load(model), _SHOWN if top is None else top
    if plot:
        output.plot(loaded, min(shown or 200, 200), plot)
    print(output.as_json(loaded, top) if json else output.table(loaded, shown))


@command.command()
@_MODEL
@_FILES
@_reading
def predict(model: str, files: tuple[str, ...], **reading: Any) -> None:
    """Write CSV with a prediction for each row."""
    loaded = tables.load(model)
    output.write_predictions(loaded, loaded.predict_batches(files, **reading))
