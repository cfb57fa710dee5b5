"""Gathering the report's words, tables and figures, and filling in the template."""

import base64
import io
import warnings
from collections.abc import Iterable
from importlib.resources import files
from typing import Any

import jinja2
import matplotlib.style
import pandas as pd
from markupsafe import Markup
from matplotlib.figure import Figure

from ..analysis import summary as words
from ..analysis.describing.classification import classify
from ..analysis.display import Block, Bullets, as_html
from ..analysis.estimates import unmixed_effects
from ..analysis.event import TRAJECTORIES
from ..analysis.findings import Findings
from ..analysis.importance import differ_in_spread
from ..analysis.refits import Sensitivity, Stability
from ..analysis.verdict import describe_rivals, describe_separation, headline
from ..data.messages.phrases import counted, listing, percent
from ..errors import InputError
from ..outcomes.association import Association
from ..outcomes.effects import Effects
from ..outcomes.first_table import Description, describe_cohort
from ..outcomes.survival import Survival
from ..plots import N_FEATURES, Plots
from ..plots.clusters import is_a_cut
from ..runtime.files import StrPath, check_writable, replacing
from . import tables
from .analyses import analyses_paragraphs
from .groupings import groupings_key, groupings_table
from .methods import methods_paragraph, settings_table
from .tables import MOST_ROWS

CONFIDENT = 0.9
N_MARKERS = 24
#: A feature with so many times the importance of the next makes the clusters on its own.
DOMINANT = 10
#: Each grouping places every subject again, so a larger cohort's report does not wait for them.
MOST_GROUPED = 100_000
_TITLES: dict[type, str] = {
    Survival: "Survival",
    Association: "An outcome by cluster",
    Effects: "Differences between the clusters",
    Stability: "Stability when subjects are left out",
    Sensitivity: "Sensitivity to the priors",
}


def _image(figure: Figure) -> str:
    """A figure as a data address. An SVG shown as an image can run no script."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", dpi=130, metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def _html(block: Block) -> Markup:
    """Columns of words are set flush left, by a rule for each among a table's first few."""
    if not isinstance(block, pd.DataFrame):
        return Markup(as_html(block))
    wordy = (cells.astype(str).str.match(r"[^\W\d]").mean() > 0.5 for _, cells in block.items())
    classes = " ".join(f"words-{k}" for k, is_words in enumerate(wordy, 1) if is_words)
    return Markup(f'<div class="table {classes}">{as_html(block)}</div>')


def _telling_factors(fit: Findings) -> list[int] | None:
    """The two along which the clusters lie furthest apart."""
    if fit.posterior.n_factors <= 2 or fit.clustering.n_clusters == 1:
        return None
    scores = fit.factors[0]
    apart = scores.groupby(fit.clustering.labels).transform("mean").var() / scores.var()
    return sorted(apart.nlargest(2).index)


def _figures(fit: Findings, plots: Plots) -> dict[str, str]:
    names = ["trajectories", "n_clusters", "hierarchy", "traces", "check", "factors"]
    names += ["heatmap", "importance", "similarity"] if fit.clustering.n_clusters > 1 else []
    names += ["visits"] if fit.panel.schema.time is not None else []
    names += ["event", "hazard_ratios"] if fit.event else []
    options: dict[str, Any] = {
        "factors": {"pair": _telling_factors(fit)},
        "heatmap": {"top": N_MARKERS},
    }
    return {name: _image(getattr(plots, name)(**options.get(name, {}))) for name in names}


def _section(result: Any, plots: Plots) -> dict[str, Any]:
    figures, title = [], _TITLES[type(result)]
    if isinstance(result, Survival):
        figures.append(plots.survival(result))
    elif isinstance(result, Stability):
        figures.append(plots.stability(result))
    effects = getattr(result, "effects", result)
    if isinstance(effects, Effects):
        title = "What predicts the cluster" if effects._of_membership else title
        if effects.table["estimate"].notna().any():
            figures.append(plots.forest(effects))
    return {"title": title, "body": _blocks(result), "images": list(map(_image, figures))}


def _blocks(result: Any) -> Markup:
    return Markup().join(map(_html, result._blocks()))


def _sole_feature(fit: Findings) -> str:
    """A sentence, if the clusters differ in one feature and hardly in any other."""
    shares = fit.importance["importance"]
    if len(shares) < 2 or shares.iloc[0] < DOMINANT * shares.iloc[1]:
        return ""
    return (
        f"The clusters rest almost wholly on {shares.index[0]}: they account for "
        f"{percent(shares.iloc[0])} of its variation, and for {percent(shares.iloc[1])} of the "
        "next feature's. Check that they do not reflect how it was measured or recorded."
    )


def _descriptions(fit: Findings, given: list[Description]) -> dict[str, Any]:
    """What the clusters are, and whether the model fits."""
    names, count = fit.cluster_index, fit.clustering.n_clusters
    first = given[-1] if given else describe_cohort(fit.clustering.labels, names, fit.panel)
    classification, features = classify(fit.clustering, names), fit.panel.schema.features
    leading = fit.importance.head(N_FEATURES)
    misfits = [features[misfit.position].name for misfit in fit.misfits]
    return {
        "logged": any(
            f.transform.kind in ("log", "clr") for f in features if f.name in leading.index
        ),
        "sole_feature": _sole_feature(fit) if count > 1 else "",
        "shown_misfits": listing([name for name in leading.index if name in misfits], N_FEATURES),
        "unmixed": len(fit.posterior.diagnostics.unmixed),
        "portraits": words.describe_clusters(fit) if count > 1 else None,
        "markers": tables.markers_table(fit) if count > 1 else None,
        "in_spread": listing(differ_in_spread(leading), N_FEATURES),
        "first_table": tables.first_table(fit, first),
        "first_key": " ".join([first._key, *first.notes]),
        "n_described": tables.N_FEATURES,
        "classification": _blocks(classification),
        "entropy": f"{classification.entropy:.2f}",
        "misfits": listing(misfits),
        "n_factors": counted(fit.posterior.n_factors, "factor"),
        "explained": percent(fit.variance_explained.sum().mean()),
        "variance": tables.variance_table(fit),
    }


def _context(fit: Findings) -> dict[str, Any]:
    summary, schema = words.summarise_fit(fit), fit.panel.schema
    features = summary.features.drop(columns=["mean", "spread"]).reset_index()
    features = features.loc[:, (features != "").any()]
    choice, kinds = fit.clustering.choice, fit.panel.excluded["kind"].value_counts()
    own = fit.clustering.membership[range(len(fit.clustering.labels)), fit.clustering.labels]
    return {
        "headline": headline(fit),
        "several": fit.clustering.n_clusters > 1,
        "longitudinal": schema.time is not None,
        "event": fit.event and _blocks(fit.event),
        "had_none_left": f" {TRAJECTORIES}" if fit.event and schema.time is not None else "",
        "adjusted": bool(schema.covariates),
        "problems": Bullets(summary.problems),
        "converged": not fit.posterior.diagnostics.problems,
        "clusters": words.cluster_table(summary.clusters),
        "importance": words.importance_table(fit, MOST_ROWS),
        "n_features": len(features),
        "asked": choice is not None,
        "separation": " ".join([describe_separation(fit), *describe_rivals(fit)]),
        "outliers": words.describe_outliers(fit, MOST_ROWS),
        "hierarchy": tables.hierarchy_table(fit),
        "is_a_cut": is_a_cut(fit),
        "groupings": groupings_table(fit) if len(own) <= MOST_GROUPED else None,
        "groupings_key": groupings_key(fit),
        "guided": choice is not None and choice.known is not None,
        "calibrated": fit.posterior.settings.calibrate,
        "far_values": tables.far_table(summary.far_values),
        "cluster_count": words.describe_cluster_count(fit),
        "confident_share": percent((own >= CONFIDENT).mean()),
        "confident": percent(CONFIDENT),
        "mixing": words.describe_convergence(fit),
        "wording": fit.posterior.method.wording,
        "model": Bullets((*words.describe_model(fit, words.N_NAMES_SHOWN), *summary.notes)),
        "features": features.drop(columns="trend") if schema.time is None else features,
        "left_out": words.describe_left_out(fit.panel.excluded, MOST_ROWS),
        "n_left_out": ", ".join(counted(n, kind) for kind, n in kinds.items()),
        "effects": tables.effects_table(fit),
        "unmixed_effects": unmixed_effects(fit.posterior.diagnostics),
        "methods": methods_paragraph(fit).split("\n"),
        "settings": settings_table(fit),
    }


def write_report(fit: Findings, path: StrPath, include: Iterable[Any]) -> None:
    """Write the page atomically."""
    check_writable(path)
    results = list(include) if isinstance(include, list | tuple) else [include]
    first = [result for result in results if isinstance(result, Description)]
    results = [result for result in results if not isinstance(result, Description)]
    for result in results:
        if type(result) not in _TITLES:
            raise InputError(
                f"A report cannot include a {type(result).__name__}. Give a list of results of "
                "fit.describe, fit.survival, fit.association, fit.predictors, fit.stability or "
                "fit.sensitivity."
            )
    plots = Plots(fit, Figure)  # Without pyplot, no window opens and no figure lingers.
    style: Any = ["default", {"svg.fonttype": "none", "svg.hashsalt": "lamb_long"}]
    with warnings.catch_warnings(), matplotlib.style.context(style):
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The browser draws the text.
        figures = _figures(fit, plots)
        sections = [_section(result, plots) for result in results]
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["html"] = _html
    template = environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8"))
    context = _context(fit) | _descriptions(fit, first)
    context["methods"] += analyses_paragraphs(results)
    page = template.render(figures=figures, sections=sections, **context)
    with replacing(path) as draft:
        draft.write_text(page, encoding="utf-8")
