"""The functions that make a fit."""

import inspect
from collections.abc import Hashable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, overload

from .analysis.findings import Findings
from .analysis.hierarchy import check_n_clusters
from .data import DataOptions, Panel, build_panel
from .errors import InputError, warn
from .inference.many import Plan, run_all
from .inference.methods import METHODS
from .model.priors import Priors
from .options import Settings
from .posterior.fitted import Posterior
from .result import Fit
from .runtime import threads
from .runtime.devices import find_devices
from .runtime.files import StrPath, check_writable
from .storage import checkpoint as checkpoints
from .storage import fits

Key = TypeVar("Key", bound=Hashable)
Options = Mapping[str, Any]
ByAssay = Mapping[str, Any]


@dataclass(frozen=True, kw_only=True)
class Job:
    """All the arguments of one call of ``fit``. The data may be a panel already."""

    data: Any
    options: DataOptions
    #: Those that ``Settings`` has, as they were given.
    settings: Options
    n_clusters: int | None
    progress: bool
    device: Any
    checkpoint: StrPath | None

    @classmethod
    def of(cls, arguments: Options) -> "Job":
        """Hand each argument of ``fit`` to the class that has a field of its name."""
        rest = dict(arguments)

        def those_of(group: Any) -> dict[str, Any]:
            return {each.name: rest.pop(each.name) for each in fields(group) if each.name in rest}

        options, settings = DataOptions(**those_of(DataOptions)), those_of(Settings)
        return cls(options=options, settings=settings, **rest)


def fit(
    data: Any,
    *,
    id: str | Sequence[str] | ByAssay | None,
    time: str | ByAssay | None,
    features: Sequence[str] | ByAssay | None = None,
    ignore: Sequence[str] | ByAssay | None = None,
    max_features: int | tuple[int, str] | ByAssay | None = None,
    names_from: str | Sequence[str] | ByAssay | None = None,
    values_from: str | ByAssay | None = None,
    where: Mapping[str, Any] | None = None,
    covariates: Sequence[str] | Mapping[str, Sequence[str]] | None = None,
    missing_covariates: str = "error",
    families: str | Mapping[str, str] | None = None,
    levels: Mapping[str, Sequence[Any]] | None = None,
    trend: str | Mapping[str, str] = "linear",
    trials: str | Mapping[str, str] | None = None,
    exposure: str | Mapping[str, str] | None = None,
    subjects: Any = None,
    samples: Any = None,
    time_origin: Any = None,
    date_format: str | None = None,
    visit_times: Mapping[Any, float | None] | None = None,
    read_options: Mapping[str, Any] | None = None,
    transform: str | Mapping[str, str] = "auto",
    limits: str | Sequence[Any] | Mapping[str, Any] = "auto",
    censored: str | Mapping[str, str] | None = None,
    volatility: bool | str | Sequence[str] = "auto",
    event: Sequence[Any] | Mapping[str, Any] | None = None,
    method: str = "mcmc",
    priors: Priors | Mapping[str, Any] | str | None = None,
    n_factors: int | float | str = "auto",
    max_clusters: int = 20,
    n_clusters: int | None = None,
    fuse: bool | None = None,
    calibrate: bool | None = None,
    seed: int = 0,
    num_chains: int = 4,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    thin: int | None = None,
    until: str | None = None,
    keep_random_effects: bool = False,
    progress: bool = True,
    device: Any = None,
    checkpoint: StrPath | None = None,
) -> Fit:
    """Find clusters of subjects in longitudinal data.

    Parameters
    ----------
    data
        A pandas or polars frame, an AnnData, or the path of a table. Several assays are a dict of
        those by name, or a MuData. Their features are named as "rna:IL6", and any option from
        ``id`` to ``volatility`` may then be a dict by assay, such as ``transform={"rna": "clr"}``.
    id, time
        The column or columns that name the subject, and the one that gives the time: a number, a
        date, a duration or a label such as "Week 4". With visits side by side (``bili_m3``),
        ``time`` is the quantity that holds their times, or else a new name for their labels.
    features, ignore
        With one row a visit, the columns to cluster on. With one row a measurement, the names
        to keep. By default, all that have no other role, except those to ``ignore``.
    max_features
        Keep only so many: the most variable, or with ``(500, "prevalent")`` those that are most
        often detected. The others still count in totals and log ratios.
    names_from, values_from
        With one row a measurement, the column or columns of feature names, and that of values.
    where
        Use only the rows with these values: a dict of a value or a list by column. None stands
        for an empty cell. A column that describes a matrix's features selects those.
    covariates
        Columns to adjust for, or a dict of them by feature. A value that is recorded once for a
        subject serves all its rows.
    missing_covariates
        What to do about other gaps: "error"; "fill" them with the subject's last value, or else
        the mean or the commonest level; or "drop" those subjects.
    families
        One family, or a dict by feature: "gaussian", "student_t", "bernoulli", "binomial",
        "poisson", "negative_binomial", "ordinal" or "categorical". By default two-valued
        columns are Bernoulli, categories ordinal or categorical, counts with an exposure
        negative binomial, and other numbers Gaussian, or Student-t if they have outliers.
        A feature whose family is named gets no automatic transform, limits or volatility.
    levels
        A dict of levels in order. A feature becomes ordinal, lowest level first, and a covariate
        categorical, with the first as its reference.
    trend
        Each subject's trajectory, or a dict by feature: "constant", "linear", "quadratic",
        "spline", "spline(6)" or "seasonal(365.25)".
    trials, exposure
        The column of binomial trials or of count exposures, or a dict by feature. Unless a column
        has that name, the exposure "total" is each sample's sum of counts.
    subjects
        A table with one row a subject, holding further covariates.
    samples
        A table with one row a sample, holding its id, time and covariates. ``data`` is then a
        matrix, with features as rows or as columns.
    time_origin, date_format, read_options
        What time counts from, how dates are written, and how a file is read.
    visit_times
        A dict of the time of each visit's label, with None for one to leave out.
    transform
        The scale of continuous features, or a dict by feature: "auto", "none", "log", "sqrt",
        or "clr" for the parts of a composition. "auto" takes log ratios of many large counts that
        make up their exposure. "strict" is "auto" without presuming a logarithm for features
        that are too seldom detected to tell.
    limits
        A dict of (lower, upper) by feature, with None for no limit. Values at or beyond a limit
        are censored, as are cells such as "<0.5". "auto" also finds limits at which values pile
        up, and "none" does not. A limit may be the name of a column, and a pair such as
        ``("lod", None)`` serves all continuous features.
    censored
        The column that flags censored values, or a dict by feature: 1, yes or "<" below a limit,
        and -1 or ">" above one. The bound is the row's limit, or else its value.
    volatility
        Whether each subject has its own residual sd, which can inform the clusters: "auto",
        True, False or a list of features.
    event
        Model a time to an event with the features: the columns with the end of follow-up, on the
        clock of ``time``, and with how it ended, as in ``("years", "died")``. That is 0 for
        censoring, and 1, 2, ... for causes that compete. A third item is the entry: a column, a
        time or "first_visit"; by default 0. A dict may have ``time``, ``event``, ``entry``,
        ``event_value``, ``censored_value``, ``origin`` and ``date_format`` as in ``Fit.survival``,
        and those ``covariates`` that the hazard depends on. See ``Fit.event``.
    method
        "mcmc" samples the posterior. "variational" approximates it, in far less time and for up
        to millions of subjects. Its intervals are too narrow, ``num_chains`` counts its starts,
        and it takes no ``num_warmup``, ``thin`` or ``keep_random_effects``.
    priors
        A ``Priors``, a dict of its fields, or "paper" for Lu and Chandra's method: their priors,
        their 95% rule for ``n_factors``, ``fuse=False`` and no automatic choices about features.
    n_factors
        "auto", a count, or a share of the random effects' variance such as 0.95.
    max_clusters
        The cap on mixture components in a draw. A warning says if it may have hidden a cluster.
    n_clusters
        Report exactly this many, as ``Fit.cut`` does. By default, as many as are found.
    fuse
        Join the components that no valley in density separates; on unless ``priors="paper"``.
        With False, each component is a cluster.
    calibrate
        Let ``Fit.evidence`` decide whether there is more than one cluster; on if ``fuse`` is. With
        False, the posterior median decides, and cuts are nested.
    seed
        The same seed, data, libraries and device give the same draws.
    num_chains, num_warmup, num_samples, thin
        Each chain discards ``num_warmup`` sweeps, then keeps one in ``thin`` until it has
        ``num_samples``; by default 1,000, 1 and 1,000. If none of the three is given, the chains
        go on until they have settled, for up to 11,000 sweeps.
    until
        What must have settled, or else be warned of: by default the "clusters" that are reported;
        or "all" the quantities in ``Fit.diagnostics``.
    keep_random_effects
        Keep every subject's random effects in every draw. This takes much memory.
    progress
        Show a progress bar.
    device
        "cpu", "gpu", a JAX device or a list of them. By default, JAX's default devices.
    checkpoint
        A file in which the run is saved as it goes. If it exists, the run resumes from it.

    Raises
    ------
    InputError
        If the data or an option cannot be used, before anything is compiled.
    SamplingError
        If a chain stops being finite.

    Warns
    -----
    LambLongWarning
        If something was left out, a family looks unsuitable or the chains mixed poorly.

    Examples
    --------
    >>> import lamb_long as ll
    >>> result = ll.fit(ll.datasets.pbc(), id="id", time="day",
    ...                 features=["log_bili", "hepato"], covariates=["age", "sex"])
    >>> result.labels.value_counts()  # doctest: +SKIP
    """
    return _fit(Job.of(locals()))


def fit_cross_sectional(
    data: Any,
    *,
    id: str | Sequence[str] | None = None,
    features: Sequence[str] | None = None,
    **options: Any,
) -> Fit:
    """Find clusters in a table with one row a subject: the lamb model of Chandra et al. (2023).

    Parameters
    ----------
    data
        Subjects by features, or a dict of such assays. Missing values are allowed.
    id
        The column that names the subject. By default, the frame's index.
    features
        The columns to cluster on. By default, all that have no other role.
    **options
        Those of ``fit`` that do not concern time. ``Priors.residual_precision`` has no effect:
        a Gaussian feature's noise is its variance around the factor model.

    Examples
    --------
    >>> import lamb_long as ll
    >>> first_visits = ll.datasets.pbc().drop_duplicates("id")
    >>> result = ll.fit_cross_sectional(first_visits, id="id", features=["log_bili", "log_ast"])
    """
    if options.get("time") is not None:
        raise InputError("fit_cross_sectional takes no time. For repeated visits, use fit.")
    return _fit(with_defaults(options | dict(data=data, id=id, time=None, features=features)))


@overload
def fit_many(jobs: Mapping[Key, Options], **options: Any) -> dict[Key, Fit | Exception]: ...  # type: ignore[overload-overlap]
@overload
def fit_many(jobs: Iterable[Options], **options: Any) -> list[Fit | Exception]: ...
def fit_many(  # type: ignore[misc]
    jobs: Mapping[Key, Options] | Iterable[Options],
    *,
    executor: Executor | None = None,
    device: Any = None,
    progress: bool = True,
    **shared: Any,
) -> dict[Key, Fit | Exception] | list[Fit | Exception]:
    """Run many fits, compiling once for each shape of data.

    Parameters
    ----------
    jobs
        A list or dict of jobs. Each is a dict of arguments for ``lamb_long.fit``.
    executor
        Any ``concurrent.futures`` executor, which gets one task a job. Without one, the fits
        share this machine's cores, or are batched and sharded over its accelerators.
    device, progress
        As in ``lamb_long.fit``. With an executor, name the device by its platform.
    **shared
        Arguments for every job. A job's own take precedence.

    Returns
    -------
    list or dict
        Shaped like ``jobs``: each job's ``Fit``, or the exception that stopped it. There are no
        warnings about convergence: read each fit's ``diagnostics`` or ``summary()``.

    Examples
    --------
    >>> import lamb_long as ll
    >>> fits = ll.fit_many([{"seed": 1}, {"seed": 2}], data=ll.datasets.pbc(),
    ...                    id="id", time="day", features=["log_bili", "hepato"])
    """
    named: dict[Any, Options]
    named = dict(jobs.items()) if isinstance(jobs, Mapping) else dict(enumerate(jobs))
    if not all(isinstance(job, Mapping) for job in named.values()):
        raise InputError('Each job must be a dict of arguments for fit, such as {"seed": 1}.')
    full = [{**shared, **job} for job in named.values()]
    given = [job["checkpoint"] for job in full if job.get("checkpoint") is not None]
    paths = [Path(str(path)).expanduser().resolve() for path in given]
    if len(set(paths)) < len(paths):
        raise InputError("Two jobs have the same checkpoint. Give each a path of its own.")
    tasks = {key: partial(_plan, job) for key, job in zip(named, full, strict=True)}
    results = run_all(tasks, executor, device, progress)
    return results if isinstance(jobs, Mapping) else list(results.values())


@threads.single_threaded
def load(path: StrPath) -> Fit:
    """Open a fit that ``Fit.save`` wrote, in this or any earlier release."""
    return Fit._of(Findings.of(fits.read(path)))


def with_defaults(options: Mapping[str, Any]) -> Job:
    """The job that ``fit`` would make of these keywords."""
    try:
        bound = inspect.signature(fit).bind(**options)
    except TypeError as error:
        raise InputError(f"The options do not suit lamb_long.fit: {error}.") from None
    bound.apply_defaults()
    return Job.of(bound.arguments)


def interpret(job: Job) -> tuple[Panel, Settings]:
    """Check all of ``fit``'s arguments, and read the data unless they are a panel already."""
    settings, panel = Settings.parse(job.settings), job.data
    automatic = log_ratios = job.settings["priors"] != "paper"
    scales = None
    if job.options.event is not None and settings.method == "variational":
        raise InputError(
            'method="variational" cannot model an event. Use method="mcmc", on a sample of the '
            "subjects if they are too many, or leave event (--event) out."
        )
    if job.checkpoint is not None and (path := check_writable(job.checkpoint)).exists():
        usual = inspect.signature(fit).parameters
        chosen = [name for name, value in job.settings.items() if value != usual[name].default]
        settings, from_format_1 = checkpoints.as_begun(path, settings, chosen)
        automatic = automatic and not from_format_1
        scales = checkpoints.scales(path)
    if not isinstance(panel, Panel):
        panel = build_panel(job.data, job.options, automatic, log_ratios, scales)
    if job.n_clusters is not None:
        check_n_clusters(job.n_clusters, len(panel.ids))
    if panel.schema.time is None:
        for entry in (feature.entry for feature in panel.schema.features):
            if entry.needs_repeats:
                raise InputError(
                    f'"{entry.name}" needs repeated measurements. Use "gaussian" here.'
                )
        settings = settings.without_residual()
    return panel, settings


def finish(posterior: Posterior, n_clusters: int | None) -> Fit:
    """The fit of a finished run."""
    return Fit._of(Findings.of_posterior(posterior, n_clusters))


@threads.single_threaded
def _fit(job: Job) -> Fit:
    devices = find_devices(job.device)
    panel, settings = interpret(job)
    warn(panel.warnings(), stacklevel=4)
    method = METHODS[settings.method]
    warn(method.cautions(panel, settings, devices), stacklevel=4)
    run = method.begin(panel, settings, devices, job.checkpoint)
    method.run([run], job.progress)
    result = finish(run.posterior(), job.n_clusters)
    warn(result.diagnostics.problems, stacklevel=4)
    return result


def _plan(keywords: Options) -> Plan:
    if "device" in keywords or "progress" in keywords:
        raise InputError("Give device and progress to fit_many itself, not to one job.")
    job = with_defaults(keywords)
    return Plan(*interpret(job), partial(finish, n_clusters=job.n_clusters), job.checkpoint)
