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
from ..analysis.display import Block, Bullets, as_html, significant
from ..analysis.estimates import fixed_effects, unmixed_effects
from ..analysis.findings import Findings
from ..analysis.refits import Sensitivity, Stability
from ..analysis.verdict import describe_rivals, describe_separation, headline
from ..data.messages.phrases import percent
from ..errors import InputError
from ..outcomes.association import Association
from ..outcomes.effects import Effects
from ..outcomes.survival import Survival
from ..plots import Plots
from ..plots.clusters import is_a_cut
from ..runtime.files import StrPath, check_writable, replacing
from .groupings import groupings_key, groupings_table
from .methods import methods_paragraph, settings_table

CONFIDENT = 0.9
MOST_ROWS = 200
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
    return Markup(as_html(block))


def _figures(fit: Findings, plots: Plots) -> dict[str, str]:
    names = ["trajectories", "n_clusters", "hierarchy", "traces"]
    names += ["importance", "similarity"] if fit.clustering.n_clusters > 1 else []
    names += ["visits"] if fit.panel.schema.time is not None else []
    return {name: _image(getattr(plots, name)()) for name in names}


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
    body = Markup().join(map(_html, result._blocks()))
    return {"title": title, "body": body, "images": list(map(_image, figures))}


def _effects_table(fit: Findings) -> pd.DataFrame:
    effects = fixed_effects(fit.panel.schema, fit.posterior.draws.posterior, 0.95)
    table = effects.drop(columns="scale").map(significant)
    interval = [
        f"{low} to {high}" for low, high in zip(table["lower"], table["upper"], strict=True)
    ]
    columns = {"effect": table["mean"], "95% interval": interval, "scale": effects["scale"]}
    return pd.DataFrame(columns).reset_index()


def _hierarchy_table(fit: Findings) -> pd.DataFrame:
    table = fit.hierarchy
    columns = {
        "sizes": [", ".join(f"{size:,}" for size in sizes) for sizes in table["sizes"]],
        "certainty": table["certainty"].map(percent),
        "variance explained": table["variance_explained"].map(percent),
        "probability of real gaps": table["gap_probability"].map(percent, "ignore").fillna(""),
    }
    return pd.DataFrame(columns).rename_axis("clusters").reset_index()


def _far_table(table: pd.DataFrame) -> pd.DataFrame:
    shown = table.head(MOST_ROWS)
    numbers = {name: shown[name].map("{:.6g}".format) for name in ("time", "value")}
    return shown.assign(**numbers, distance=shown["distance"].map("{:.0f}".format))


def _context(fit: Findings) -> dict[str, Any]:
    summary, schema = words.summarise_fit(fit), fit.panel.schema
    features = summary.features.drop(columns=["mean", "spread"]).reset_index()
    features = features.loc[:, (features != "").any()]
    choice = fit.clustering.choice
    own = fit.clustering.membership[range(len(fit.clustering.labels)), fit.clustering.labels]
    return {
        "headline": headline(fit),
        "several": fit.clustering.n_clusters > 1,
        "longitudinal": schema.time is not None,
        "adjusted": bool(schema.covariates),
        "problems": Bullets(summary.problems),
        "converged": not fit.posterior.diagnostics.problems,
        "clusters": words.cluster_table(summary.clusters),
        "importance": words.importance_table(fit, MOST_ROWS),
        "n_features": len(features),
        "asked": choice is not None,
        "separation": " ".join([describe_separation(fit), *describe_rivals(fit)]),
        "outliers": words.describe_outliers(fit, MOST_ROWS),
        "hierarchy": _hierarchy_table(fit),
        "is_a_cut": is_a_cut(fit),
        "groupings": groupings_table(fit) if len(own) <= MOST_GROUPED else None,
        "groupings_key": groupings_key(fit),
        "guided": choice is not None and choice.known is not None,
        "calibrated": fit.posterior.settings.calibrate,
        "far_values": _far_table(summary.far_values),
        "cluster_count": words.describe_cluster_count(fit),
        "confident_share": percent((own >= CONFIDENT).mean()),
        "confident": percent(CONFIDENT),
        "mixing": words.describe_convergence(fit),
        "wording": fit.posterior.method.wording,
        "model": Bullets((*words.describe_model(fit, words.N_NAMES_SHOWN), *summary.notes)),
        "features": features.drop(columns="trend") if schema.time is None else features,
        "left_out": words.describe_left_out(fit.panel.excluded, MOST_ROWS),
        "effects": _effects_table(fit),
        "unmixed_effects": unmixed_effects(fit.posterior.diagnostics),
        "methods": methods_paragraph(fit),
        "settings": settings_table(fit),
    }


def write_report(fit: Findings, path: StrPath, include: Iterable[Any]) -> None:
    """Write the page atomically."""
    check_writable(path)
    results = list(include) if isinstance(include, list | tuple) else [include]
    for result in results:
        if type(result) not in _TITLES:
            raise InputError(
                f"A report cannot include a {type(result).__name__}. Give a list of results of "
                "fit.survival, fit.association, fit.predictors, fit.stability or fit.sensitivity."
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
    page = template.render(figures=figures, sections=sections, **_context(fit))
    with replacing(path) as draft:
        draft.write_text(page, encoding="utf-8")
