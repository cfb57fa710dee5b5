"""The `lamb-long` command. Only the commands that make or open a fit import JAX."""

import atexit
import gc
import io
import sys
import warnings
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Annotated, Any, NoReturn

import typer

from .. import __version__
from ..errors import InputError, LambLongWarning, SamplingError
from ..runtime import termination
from .commands import cut, fit, inspect
from .demo import demo
from .groupings import groupings, guided
from .outcomes import outcomes
from .subjects import forecast, predict, risk

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _interruptible(command: Callable[..., None]) -> Callable[..., None]:
    """Typer would end on Ctrl-C without the note that says how to resume."""

    @wraps(command)
    def run(*arguments: Any, **options: Any) -> None:
        try:
            with termination.orderly():
                command(*arguments, **options)
        except KeyboardInterrupt as interruption:
            typer.echo(" ".join(["Stopped.", *getattr(interruption, "__notes__", [])]), err=True)
            raise typer.Exit(130) from None

    return run


for command in (demo, inspect, fit, cut, groupings, guided, predict, forecast, risk, outcomes):
    app.command()(_interruptible(command))


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"lamb-long {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Find clusters of subjects in longitudinal data with many features of mixed types.

    \b
    Examples:
      lamb-long demo
      lamb-long inspect visits.csv --id id --time day --covariates age,sex
      lamb-long fit visits.csv --id id --time day --covariates age,sex --out results
      lamb-long cut results --n-clusters 3 --out three
      lamb-long groupings results
      lamb-long guided results known.csv --group diagnosis --out guided
      lamb-long predict results new_visits.csv
      lamb-long forecast results new_visits.csv --times 365,730
      lamb-long risk results new_visits.csv --landmark 365 --horizon 1825
      lamb-long outcomes results patients.csv --outcome bmi --adjust age
    """


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command and exit. A user's error gives one message and the status 1, or 2 for usage."""
    atexit.register(gc.freeze)  # Python's last collections would search all that was imported.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Not every console has every letter.
    with warnings.catch_warnings():
        warnings.simplefilter("always", LambLongWarning)
        warnings.showwarning = lambda message, *_, **__: typer.echo(f"Warning: {message}", err=True)
        try:
            app(arguments, prog_name="lamb-long")
        except (InputError, SamplingError) as error:
            _fail(str(error), error)
        except OSError as error:
            _fail(f"{error.filename}: {error.strerror}." if error.filename else str(error), error)
        except MemoryError as error:
            _fail("Memory ran out. Use fewer subjects, features, chains or draws.", error)


def _fail(message: str, error: Exception) -> NoReturn:
    typer.echo(" ".join(["Error:", message, *getattr(error, "__notes__", [])]), err=True)
    sys.exit(1)
