"""How a fit was made, in the words of its summary's header and notes."""

from __future__ import annotations

import numpy as np

from semivc.likelihoods.zeros import ZEROS
from semivc.reports.text import number, pvalue
from semivc.results.curves.meanings import predictor_scale
from semivc.results.curves.supports import Supports
from semivc.results.digest import Digest
from semivc.results.instruments import InstrumentChecks, OveridTest

_KINDS = {
    "VaryingCoefficient": "Varying-Coefficient ",
    "PartialLinear": "Partially Linear ",
    "SingleIndex": "Single-Index ",
}

SHAPES_NOTE = "P(zero), P(const) and P(linear) test that a whole curve has that shape."


class Description:
    """A fit's methods, sizes and cautions, in words."""

    def __init__(self, digest: Digest, instruments: InstrumentChecks) -> None:
        self.digest, self.instruments, self.fitted = digest, instruments, (fitted := digest.fitted)
        self.fit, self.state, self.terms = fitted.fit, fitted.state, fitted.terms
        self.n_params = self.fit.n_params(self.state.family)

    def criteria(self) -> tuple[float, float]:
        """AIC and BIC."""
        llf, count = self.fit.statistics.llf, self.n_params
        return 2 * (count - llf), self.fit.statistics.bic_charge * count - 2 * llf

    def clustering(self) -> str:
        """What the errors are clustered by; empty if they are not."""
        names = filter(None, (self.terms.group, self.terms.second_group))
        return "" if self.fitted.cov_type in ("model", "HAC") else " and ".join(names)

    def title(self) -> str:
        if self.fitted.is_part:
            return f"{self.state.family.name} Part of a Regression"
        words = f"{'Cox ' * self.fitted.is_hazard}Regression Results"
        if self.terms.varying:
            return _KINDS[self.state.kind] + words
        mixed = "Mixed-Effects " if self.terms.random else ""
        return f"{mixed}{'Fixed-Effects ' if self.terms.absorbed else ''}{words}"

    def family_name(self) -> str:
        family = self.state.family
        if self.fitted.is_hazard:
            return "Cox (Efron's ties)"
        name = family.name if family.censoring else f"{family.name} ({family.link_name})"
        return ", ".join([name, *(ZEROS[part].adjective for part in family.parts if part in ZEROS)])

    def methods(self) -> dict[str, str]:
        procedure, state, terms = self.fit.procedure, self.state, self.terms
        covariance = ["random effects"] if terms.random else []
        if terms.absorbed:
            covariance.append("fixed effects")
        if state.cov_struct != "independence" or not covariance:
            covariance.append(state.cov_struct)
        width = f"{procedure.bandwidth:.3g}" if procedure.kernel and procedure.bandwidth else ""
        if width and procedure.pilot_bandwidth not in (None, procedure.bandwidth):
            width += f" (pilot {procedure.pilot_bandwidth:.3g})"
        rows = {
            "Family:": self.family_name(),
            "Method:": procedure.description,
            "Covariance:": " + ".join(covariance),
            "Integration:": procedure.integration,
            "Std. errors:": " by ".join(
                filter(None, (self.fitted.errors_name(), self.clustering()))
            ),
            "Converged:": "yes" if procedure.convergence.converged else "NO",
            "Bandwidth:": width,
        }
        return {label: text for label, text in rows.items() if text}

    def weights(self) -> str:
        """What kind they are; empty if there are none."""
        kind = self.fitted.outline.weights
        return "case" if kind == "precision" and self.fitted.is_hazard else kind

    def rsquared(self) -> dict[str, str]:
        """That of a linear model without random effects, and within any fixed ones; or in its
        place, the concordance of proportional hazards."""
        if self.fitted.is_hazard and not self.terms.over_follow_up:
            return {"Concordance": f"{self.digest.concordance:.3f}"}
        if self.terms.random or not self.state.family.linear:
            return {}
        explained = self.digest.explained
        found = {"R-squared": explained.usual, "Within R-squared": explained.within}
        return {label: f"{value:.3f}" for label, value in found.items() if not np.isnan(value)}

    def sizes(self) -> dict[str, str]:
        fit, outline = self.fit, self.fitted.outline
        count, least, most = fit.statistics.cluster_sizes
        rows = {"No. Observations:": f"{fit.statistics.nobs}"}
        if outline.censored:
            side = self.state.family.censoring or "right"
            label = "Censored:" if side == "both" else f"{side.capitalize()}-censored:"
            rows[label] = f"{outline.censored}"
        if fit.statistics.events:
            rows["No. Events:"] = f"{fit.statistics.events}"
        if (strata := self.state.recipe.strata_labels) is not None:
            rows["No. Strata:"] = f"{len(strata)}"
        if outline.second_clusters:
            rows["No. Clusters:"] = f"{count} and {outline.second_clusters}"
        elif self.terms.group:
            rows["No. Clusters:"] = f"{count}"
            rows["Cluster size:"] = f"{least} to {most}" if least < most else f"{least}"
        elif not self.terms.crossed:
            rows["No. Clusters:"] = "none"
        if outline.weights:
            trials = outline.weights == "precision" and self.state.family.takes_trials
            rows["Weights:"] = "trials" if trials else self.weights()
        rows["Effective df:"] = f"{fit.statistics.edf:.1f}"
        rows |= {f"{label}:": text for label, text in self.rsquared().items()}
        if not self.fitted.no_likelihood():
            rows["Log-Likelihood:"] = f"{fit.statistics.llf:.1f}"
            rows["AIC / BIC:"] = " / ".join(f"{value:.1f}" for value in self.criteria())
        if fit.procedure.kernel:
            rows["Kernel:"] = fit.procedure.kernel
        return rows

    def overidentification(self) -> OveridTest | None:
        """The test of the spare instruments; None if there are none."""
        found = self.fit.tests.instruments
        return self.instruments.test_overid() if found and found.overid_df else None

    def notes(self) -> list[str]:
        fit, terms, outline, notes = self.fit, self.terms, self.fitted.outline, []
        if self.state.dropped:
            notes.append(f"{self.state.dropped} rows were dropped for missing values.")
        options = fit.procedure.options
        if options and options.reml is False and self.state.family.linear:
            notes.append("The variances are estimated by maximum likelihood, and not by REML.")
        if fit.smoothed:
            notes.append(SHAPES_NOTE)
        if self.fitted.is_part:
            notes.append(f"Estimates are on the scale of the {predictor_scale(self.state)}.")
        if self.fitted.is_hazard:
            own = " Over follow-up, P(const) tests proportional hazards." * bool(
                terms.over_follow_up
            )
            notes.append(f"Constants and curves are log hazard ratios.{own}")
        if self.state.family.parts_of_mean:
            notes.append("The constants and curves at the top are those of the counts' log mean.")
        if self.state.family.linear and fit.parts:
            notes.append("The residual variance is the average of the rows' fitted ones.")
        if any(event.name.startswith("sunab(") for event in self.state.recipe.events):
            notes.append(
                "sunab has an effect for each [period, cohort]; event_study() averages them."
            )
        if terms.single:
            which = f"that of {terms.single[terms.leading]}" if terms.leading else "the first one"
            notes.append(f"Index coefficients have unit length, {which} positive.")
        if self.state.family.categories:
            notes.append("A positive effect moves the response up, past the thresholds.")
        for domain in terms.domains:
            if domain.period:
                name = terms.index_columns[domain.columns[0]]
                notes.append(f"Cyclic curves repeat every {domain.period:g} units of {name}.")
        notes += Supports(self.fitted).notes()
        names = terms.varying
        if self.fitted.is_hazard:  # It has no intercept to name a curve after.
            pairs = zip(names, terms.curve_index)
            names = tuple(f"s({terms.index[i]})" if n == "Intercept" else n for n, i in pairs)
        if centred := [name for name, flag in zip(names, terms.centred) if flag]:
            owner = "another term carries it"
            if terms.absorbed:
                also = " or the event study's terms" * bool(self.state.recipe.events)
                owner = f"the fixed effects{also} absorb it"
            elif self.fitted.is_hazard:
                owner = "the baseline hazard or another term carries it"
            elif self.state.family.carries_level:
                owner = "the thresholds carry it"
            notes.append(
                f"The level of {', '.join(centred)} is normalised to average zero over the rows: "
                f"{owner}."
            )
        if terms.crossed:
            df = ", with Satterthwaite's df" if self.state.family.linear else ""
            notes.append(
                "The random effects are crossed, so no clusters are independent: the errors are "
                f"model-based{df}."
            )
        if terms.series:
            notes.append("The rows are one series, so the errors are model-based.")
        if outline.endogenous:
            notes.append(
                f"Instrumented: {', '.join(outline.endogenous)}. Excluded instruments: "
                f"{', '.join(outline.instruments)}."
            )
        if test := self.overidentification():
            notes.append(
                f"Overidentification test: chi2({test.df}) = {number(test.statistic, 3)}, p-value "
                f"{pvalue(test.pvalue)}. A small one says that some instrument is not valid."
            )
        if terms.random and not self.state.family.linear:
            # Format 1 did not say, and had only PQL.
            if fit.procedure.integration in ("PQL", None):
                notes.append(
                    "Fitted by penalised quasi-likelihood: effects are cluster-specific, and are "
                    "pulled towards zero when clusters are small and their variance is large."
                )
            elif self.state.family.link_name != "identity":
                notes.append("Coefficients and curves are conditional on the random effects.")
        return [*notes, *self.state.notes, *fit.remarks.notes, *fit.remarks.cautions]
