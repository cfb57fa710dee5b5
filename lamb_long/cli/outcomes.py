"""The command that sets an earlier fit's clusters against a file of outcomes and covariates."""

from collections.abc import Hashable
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import lamb_long as ll

from . import folders, output, parsing
from . import options as opt
from .folders import EFFECTS, FIT, OUTCOMES, OUTCOMES_REPORT
from .groups import with_groups
from .options import Several, Text, text

if TYPE_CHECKING:
    import pandas as pd

    from ..outcomes.validation import NewSubjects
    from ..result import Fit


@dataclass(frozen=True, kw_only=True)
class Questions:
    """Which columns are compared between the clusters, and how."""

    outcome: Annotated[Several, text("Columns of numbers or categories, each alone.", "A,B")] = None
    kind: Annotated[
        Several,
        text(
            "auto (the default), numeric or categorical; for all outcomes, or repeated for some.",
            "[A,B=]NAME",
        ),
    ] = None
    time: Annotated[
        Text, text("For survival: the end of follow-up. Of several, the first filled.", "COLUMN")
    ] = None
    event: Annotated[Text, text("For survival: 1 for an event, 0 for censoring.", "COLUMN")] = None
    event_value: Annotated[Several, text("For other codes: those of the event.", "A,B")] = None
    censored_value: Annotated[
        Several, text("The codes of censoring. Any others compete with the event.", "A,B")
    ] = None
    start: Annotated[Text, text("Compare those followed beyond this time.", "TIME")] = None
    entry: Annotated[Text, text("When each subject came to be at risk.", "COLUMN")] = None
    origin: Annotated[Text, text("The dates that follow-up is counted from.", "COLUMN")] = None
    date_format: Annotated[Text, text("The dates' format, such as %d/%m/%Y.", "FORMAT")] = None
    ties: Annotated[Text, text("efron (the default) or breslow.", "RULE")] = None
    risk_at: Annotated[Several, text("Give the risk of the event by these times.", "A,B")] = None
    adjust: Annotated[Several, text("Adjust outcomes and survival for these.", "A,B")] = None
    predictors: Annotated[Several, text("Covariates that may predict the cluster.", "A,B")] = None
    reference: Annotated[Text, text("The cluster to compare with: number or name.", "CLUSTER")] = (
        None
    )
    levels: Annotated[
        Several, text("A column's categories, with the baseline first.", "A,B=FIRST,SECOND")
    ] = None
    groups: Annotated[Text, text("Sites or families, to take errors by.", "COLUMN")] = None
    weights: Annotated[Text, text("Sampling weights.", "COLUMN")] = None
    correction: Annotated[
        str, text("factors, or two-step to assume no gradient within clusters.", "NAME")
    ] = "factors"
    where: Annotated[Several, text("Use only the rows with these values.", "COLUMN=A,B")] = None

    def __post_init__(self) -> None:
        survival = self.time is not None and self.event is not None
        for wrong, message in (
            (
                not survival and self._survival(),
                "Survival needs both --time and --event.",
            ),
            (
                not (self.outcome_names or survival or parsing.names(self.predictors)),
                "Give --outcome, or --time and --event, or --predictors.",
            ),
            (
                self.adjust and not (self.outcome_names or survival),
                "--adjust is for outcomes and survival. List every covariate in --predictors.",
            ),
            (self.kind and not self.outcome_names, "--kind needs an --outcome."),
        ):
            if wrong:
                raise typer.BadParameter(message)

    @property
    def outcome_names(self) -> list[str]:
        return list(dict.fromkeys(parsing.names(self.outcome) or ()))

    def _survival(self) -> dict[str, Any]:
        """The arguments for survival alone that were given."""
        times = parsing.names(self.risk_at)
        given = {
            "time": self.time,
            "event": self.event,
            "event_value": parsing.names(self.event_value),
            "censored_value": parsing.names(self.censored_value),
            "start": None if self.start is None else parsing.value(self.start),
            "entry": self.entry,
            "origin": self.origin,
            "date_format": self.date_format,
            "ties": self.ties,
            "risk_at": [parsing.value(time) for time in times] if times else None,
        }
        return {name: value for name, value in given.items() if value is not None}

    def kinds(self) -> dict[str, str]:
        """Each outcome, with its kind."""
        names, given = self.outcome_names, parsing.for_features(self.kind, "--kind") or "auto"
        if isinstance(given, str):
            return dict.fromkeys(names, given)
        for name in given.keys() - names:
            raise ll.InputError(f"--kind names {name!r}, which is not in --outcome. Add it there.")
        return dict.fromkeys(names, "auto") | given

    def reference_in(self, fit: "Fit | NewSubjects") -> Hashable | None:
        """The cluster that is written so, or else the number. The analyses refuse any other."""
        if self.reference is None:
            return None
        written = {str(name): name for name in fit.membership.columns.tolist()}
        return written.get(self.reference, parsing.value(self.reference))

    def answer(
        self, fit: "Fit | NewSubjects", file: Path, reading: dict[str, Any]
    ) -> list[tuple[str, Any]]:
        """The results, each after the name of the method that made it."""
        shared: dict[str, Any] = {
            "reference": self.reference_in(fit),
            "levels": parsing.lists_by_name(self.levels, "--levels", "site=1,2,3"),
            "groups": self.groups,
            "weights": self.weights,
            "correction": self.correction,
            "where": parsing.where(self.where),
            "read_options": reading,
        }
        adjusted: dict[str, Any] = shared | {"adjust": parsing.names(self.adjust)}
        results: list[tuple[str, Any]] = [
            ("association", fit.association(file, outcome=name, kind=kind, **adjusted))
            for name, kind in self.kinds().items()
        ]
        if survival := self._survival():
            results.append(("survival", fit.survival(file, **survival, **adjusted)))
        if names := parsing.names(self.predictors):
            results.append(("predictors", fit.predictors(file, covariates=names, **shared)))
        return results


def _rows(results: list[tuple[str, Any]]) -> "pd.DataFrame":
    import pandas as pd

    tables = []
    others = [("competing", r.competing) for _, r in results if getattr(r, "competing", None)]
    for analysis, result in [*results, *others]:
        effects = getattr(result, "effects", result)
        about = {
            "analysis": analysis,
            "measure": effects.measure,
            "reference": effects.reference,
            "subjects": effects.n_subjects,
        }
        rows = effects.table.reset_index()
        tables.append(rows.assign(**about)[[*about, *rows.columns]])
    return pd.concat([rows for rows in tables if len(rows)] or tables)


@with_groups
def outcomes(
    results: opt.Results,
    file: opt.File,
    questions: Questions,
    reading: opt.Reading,
    new_subjects: Annotated[
        Path | None, text("Compare these subjects instead, placed as by predict.", "FILE")
    ] = None,
    out: Annotated[
        Path | None, text(f"Also write {EFFECTS} and {OUTCOMES_REPORT} to this folder.", "DIR")
    ] = None,
    overwrite: opt.Overwrite = False,
) -> None:
    """Compare outcomes between clusters, or find what predicts them.

    FILE has the fit's id column. Estimates are corrected for misclassification.

    \b
    Examples:
      lamb-long outcomes results patients.csv --outcome bmi,relapse --adjust age,sex
      lamb-long outcomes results patients.csv --time years --event died --start 2
      lamb-long outcomes results patients.csv --predictors age,genotype --out results
    """
    saved = folders.saved_fit(results)
    inputs = [file, *filter(None, [new_subjects])]
    with nullcontext() if out is None else folders.prepared(out, overwrite, OUTCOMES, inputs):
        beside = out and folders.stamp(out / FIT)
        fit = ll.load(saved)
        subjects = fit if new_subjects is None else fit.apply(new_subjects)
        answers = questions.answer(subjects, file, reading.read_options())
        typer.echo("\n\n".join(str(result) for _, result in answers))
        if out is not None:
            with folders.draft_in(out, "outcomes") as draft:
                output.write_text(draft / EFFECTS, output.to_csv(_rows(answers)))
                fit.report(draft / OUTCOMES_REPORT, include=[result for _, result in answers])
                folders.publish(
                    draft, OUTCOMES, overwrite, lambda: folders.stamp(out / FIT) != beside
                )
            typer.echo(f"\nWrote {', '.join(OUTCOMES)} to {out}")
