"""What the three model classes share: construction, fitting and selection."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.genmod.families import Family

from semivc import procedures
from semivc.core import memory
from semivc.core.options import Options, check_alpha
from semivc.engine.failures import Separation
from semivc.errors import DataError, EstimationError, SemivcError, choose, suggestion
from semivc.formula.build import build
from semivc.formula.data.frames import open_frame
from semivc.formula.design import rewrite
from semivc.formula.design.rewrite import Source
from semivc.formula.design.row_options import Subset, take_subset
from semivc.formula.design.settings import Settings
from semivc.formula.state import ModelState
from semivc.formula.syntax.parser import parse
from semivc.formula.syntax.spec import Spec
from semivc.formula.written import by_curve
from semivc.inference.checks.review import review
from semivc.inference.record import Fit
from semivc.models import keywords, knots
from semivc.models.likelihood import ProfileModel
from semivc.partitions import is_dask
from semivc.partitions.refusals import refuse
from semivc.results.results import MODEL_CLASSES, Results, of_fitted
from semivc.results.selection import Selection
from semivc.selection import search as searches

if TYPE_CHECKING:
    from semivc.partitions.model import PartitionedModel

M = TypeVar("M", bound="Model")
Method = Literal["auto", "spline", "kernel", "published"]
CovType = Literal["robust", "CR0", "CR1", "HAC", "model", "bootstrap"]
Integration = Literal["auto", "laplace", "pql"] | int
# What results hold that their class does not list.
_ESTIMATES = ("params", "scale", "nobs", "edf", "df_resid", "aic", "bic", "converged", "bandwidth")


class Model(ProfileModel):
    """Base of `VaryingCoefficient`, `PartialLinear` and `SingleIndex`."""

    _kind = ""
    _source: Source | None = None
    _partitioned: PartitionedModel | None = None

    def __init_subclass__(cls) -> None:
        MODEL_CLASSES.setdefault(cls._kind, cls)  # a user's subclass replaces none of ours

    @classmethod
    @keywords.explains_keywords
    def from_formula(
        cls: type[M],
        formula: str,
        data: Any,
        subset: ArrayLike | None = None,
        drop_cols: Sequence[str] | None = None,
        *,
        family: str | Family = "gaussian",
        link: str | None = None,
        groups: str | Sequence[str] | ArrayLike | None = None,
        cov_struct: str | Callable[[pd.DataFrame], ArrayLike] = "independence",
        time: str | ArrayLike | None = None,
        weights: str | ArrayLike | None = None,
        weight_type: Literal["precision", "sampling", "frequency"] = "precision",
        offset: str | ArrayLike | None = None,
        exposure: str | ArrayLike | None = None,
        event: str | ArrayLike | None = None,
        censored: Literal["right", "left"] = "right",
        limits: tuple[float | None, float | None] | None = None,
        dispersion: str | None = None,
        inflation: str | None = None,
        hurdle: str | None = None,
        instruments: str | None = None,
        survey_strata: str | ArrayLike | None = None,
        collinear: Literal["raise", "drop"] = "raise",
        missing: Literal["drop", "raise"] = "drop",
        eval_env: Any = None,
    ) -> M:
        """Build a model of this class from a formula.

        Parameters
        ----------
        formula, data, subset, drop_cols, family, groups, cov_struct, time, weights
            As in `semivc.model`.
        weight_type, offset, exposure, event, censored, instruments
            As in `semivc.model`.
        link, limits, dispersion, inflation, hurdle, survey_strata, collinear, missing, eval_env
            As in `semivc.model`.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> semivc.VaryingCoefficient.from_formula("lwage ~ vc(1 + union, exper)", wages)
        <VaryingCoefficient model: lwage ~ vc(1 + union, exper)>
        """
        settings = Settings(
            family=family,
            groups=groups,
            cov_struct=cov_struct,
            time=time,
            weights=weights,
            weight_type=weight_type,
            offset=offset,
            exposure=exposure,
            event=event,
            censored=censored,
            link=link,
            limits=limits,
            dispersion=dispersion,
            inflation=inflation,
            hurdle=hurdle,
            instruments=instruments,
            survey_strata=survey_strata,
            collinear=collinear,
            missing=missing,
            drop_cols=drop_cols,
        )
        model = cls.__new__(cls)
        model._build(parse(formula), data, settings, keywords.namespace(eval_env), subset)
        return model

    def _check(self, spec: Spec) -> None:
        """Refuse a formula that belongs to another class."""
        raise NotImplementedError

    def _build(
        self,
        spec: Spec,
        data: Any,
        settings: Settings,
        namespace: Mapping[str, Any],
        subset: Any = None,
    ) -> None:
        self._check(spec)
        settings = keywords.from_statsmodels(settings)
        if is_dask(data):
            from semivc.partitions.model import PartitionedModel

            self._partitioned = PartitionedModel(
                self._kind, spec, data, settings, namespace, subset
            )
            return self._adopt(self._partitioned.state)
        if subset is not None and not isinstance(subset, Subset):  # select() has taken it
            data, settings, subset = take_subset(open_frame(data), settings, subset)
        with memory.guarded():
            state, self._source = build(self._kind, spec, data, settings, namespace, subset)
        self._adopt(state)

    @classmethod
    def _from_state(cls: type[M], state: ModelState) -> M:
        model = cls.__new__(cls)
        model._adopt(state)
        return model

    def __repr__(self) -> str:
        return f"<{type(self).__name__} model: {self.formula}>"

    if not TYPE_CHECKING:  # a type checker would take it to allow any attribute

        def __getattr__(self, name: str) -> Any:
            message = f"{type(self).__name__!r} object has no attribute {name!r}"
            if not name.startswith("_") and (hasattr(Results, name) or name in _ESTIMATES):
                message += f". It belongs to the results: call fit() first, as in fit().{name}"
            raise AttributeError(message)

    @keywords.explains_keywords
    def fit(
        self,
        method: Method = "auto",
        *,
        bandwidth: float | None = None,
        pilot_bandwidth: float | None = None,
        kernel: str | None = None,
        degree: int | None = None,
        knots: int | None = None,
        penalty: float | Mapping[str, float] | None = None,
        scale: float | Literal["X2"] | None = None,
        integration: Integration = "auto",
        reml: bool | None = None,
        cov_type: CovType | None = None,
        maxlags: int | None = None,
        n_boot: int = 999,
        maxiter: int = 100,
        seed: int | None = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
        use_t: bool | None = None,
        start_params: ArrayLike | None = None,
        disp: bool = False,
        full_output: bool = True,
        skip_hessian: bool = False,
        fargs: tuple[()] = (),
        callback: None = None,
        retall: Literal[False] = False,
    ) -> Results:
        """Estimate the model.

        Parameters
        ----------
        method : {"auto", "spline", "kernel", "published"}
            ``"spline"``: penalised splines, a smoothness for each term by REML. ``"kernel"``:
            local linear, using the within-cluster covariance. ``"published"``: the paper's
            estimator. ``"auto"`` is the spline, or the kernel if one of its options is given.
        bandwidth : float, optional
            The kernel's half-width for the curves, in the units of the index; the Gaussian
            kernel's standard deviation. By default it is chosen by leaving out whole clusters.
        pilot_bandwidth : float, optional
            The one for the constants and variance components; Chen and Jin's bin width. By
            default the paper's ratio to `bandwidth`, or equal to it without constants.
        kernel : str, optional
            ``"epanechnikov"``, ``"quartic"`` (or ``"biweight"``), ``"triweight"``,
            ``"tricube"``, ``"triangular"``, ``"cosine"``, ``"uniform"`` or ``"gaussian"``.
        degree : int, optional
            0 gives the kernel method local constants in place of local lines. Also the degree of
            Chen and Jin's polynomials. 1 by default.
        knots : int, optional
            Equally spaced interior knots for each spline. By default the basis grows until
            it is ample.
        penalty : float or dict, optional
            A fixed spline penalty, relative to each term's information: 0 is unpenalised and
            ``inf`` gives straight lines. A dict such as ``{"x": 10}`` fixes those of the curves
            that it names, and the others' are chosen.
        scale : float or "X2", optional
            Fix the dispersion, or estimate it for a binomial or Poisson response.
        integration : {"auto", "laplace", "pql"} or int
            How random effects are integrated out of a likelihood that is not Gaussian:
            accurately, by Laplace's approximation, by penalised quasi-likelihood, or with this
            many nodes of adaptive Gauss-Hermite quadrature.
        reml : bool, optional
            False estimates a Gaussian model's variances by maximum likelihood, and not by REML.
            Either way `llf` is the full likelihood at the estimates, and REML chooses smoothness.
        cov_type : {"robust", "CR0", "CR1", "HAC", "model", "bootstrap"}, optional
            The CR2 cluster sandwich with Satterthwaite degrees of freedom; the uncorrected
            sandwich; Stata's and fixest's; Newey and West's by ``time=``, which for a panel is
            Driscoll and Kraay's; the working model's covariance; or the wild cluster bootstrap-t.
            By default the first, but crossed factors and serial errors in one series have only
            model-based errors.
        maxlags : int, optional
            How many periods ``"HAC"`` looks across. By default ``4 * (T / 100) ** (2 / 9)``,
            rounded down, for T distinct times.
        n_boot : int
            Bootstrap draws; 999 by default.
        maxiter : int
            The most iterations; 100 by default.
        seed : int
            For simulated critical values and the bootstrap; 0 by default.
        n_jobs : int, optional
            joblib workers for the bootstrap. Results do not depend on it.
        progress : bool, optional
            Show progress: of a fit that takes over two seconds, and of the bootstrap. By
            default only on a terminal.
        use_t : bool, optional
            False refers the constants' tests and intervals to the normal distribution.
        start_params, disp, full_output, skip_hessian
            statsmodels' keywords, which its tools pass. They change nothing: the estimators
            find their own start, print nothing, and always give errors.
        fargs, callback, retall
            Refused, as statsmodels' optimisers are not used.

        Returns
        -------
        Results

        Examples
        --------
        >>> import semivc
        >>> cd4 = semivc.datasets.load("cd4")
        >>> model = semivc.model("cd4 ~ vc(1 + smoke, visit) + (1|id)", cd4)
        >>> spline, kernel = model.fit(), model.fit("kernel", bandwidth=1.5)
        >>> print(kernel.curves(at=[1, 4]).round(1))
               Intercept  smoke
        visit
        1.0         32.3    1.7
        4.0         23.7    2.7
        """
        keywords.refuse_optimiser_hooks(fargs=fargs, callback=callback, retall=retall)
        options = keywords.fit_options(
            method=method,
            bandwidth=bandwidth,
            pilot_bandwidth=pilot_bandwidth,
            kernel=kernel,
            degree=degree,
            knots=knots,
            penalty=penalty,
            scale=scale,
            integration=integration,
            reml=reml,
            cov_type=cov_type,
            maxlags=maxlags,
            n_boot=n_boot,
            maxiter=maxiter,
            seed=seed,
            n_jobs=n_jobs,
            progress=progress,
        )
        if isinstance(options.penalty, dict):
            options = replace(options, penalty=by_curve(self._state.recipe, options.penalty))
        if self._partitioned:
            results = of_fitted(self._partitioned.fit(options))
        else:
            procedures.check_robust(self._design, cov_type)
            results = self._estimate(options)
        if use_t is not None:
            results.use_t = use_t
        return results

    @memory.guard
    def _estimate(self, options: Options) -> Results:
        try:
            model, fit = self._solved(options)
        except Separation as error:
            assert self._state.sample is not None
            raise EstimationError(f"{error} {self._state.sample.describe(error.rows)}") from None
        model_based = options.cov_type == "model" or model._design.terms.one_block
        fit = knots.remarked(model._state.recipe.layout, fit, model_based)
        return Results(model, review(model._design, options, fit), options.cov_type, options.seed)

    def _solved(self: M, options: Options) -> tuple[M, Fit]:
        """A fit, and its model: this one, or a copy with other knots in its random curves."""
        fit = procedures.estimate(self._design, options, self._kind == "PartialLinear")
        layout, source = self._state.recipe.layout, self._source
        if source is None or (spec := knots.resized(source.spec, layout, fit)) == source.spec:
            return self, fit
        model = type(self).__new__(type(self))
        try:
            model._build(spec, source.frame, source.settings, source.namespace, source.subset)
            model._state = replace(model._state, notes=self._state.notes)
            return model, procedures.estimate(model._design, options, self._kind == "PartialLinear")
        except DataError:  # It is past a limit of size, and the smaller fit says what it lacks.
            return self, fit

    @keywords.explains_keywords
    def select(
        self,
        search: Literal["backward", "exhaustive", "discrepancy", "test"] = "backward",
        method: Method = "auto",
        *,
        alpha: float = 0.01,
        part: str | None = None,
        bandwidth: float | None = None,
        pilot_bandwidth: float | None = None,
        kernel: str | None = None,
        degree: int | None = None,
        knots: int | None = None,
        penalty: float | Mapping[str, float] | None = None,
        scale: float | Literal["X2"] | None = None,
        integration: Integration = "auto",
        reml: bool | None = None,
        cov_type: CovType | None = None,
        maxlags: int | None = None,
        n_boot: int = 999,
        maxiter: int = 100,
        seed: int | None = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Selection:
        """Decide which of the formula's varying coefficients are constant.

        By default a coefficient stays varying only if that lowers the REML deviance by more
        than a charge of about 4, which a constant one does once in a hundred times.
        ``method="kernel"`` asks for a fall of one standard error in the leave-one-cluster-out
        error. ``method="published"`` uses the papers' criteria, which have no margin.

        Parameters
        ----------
        search : {"backward", "exhaustive", "discrepancy", "test"}
            Make one coefficient constant at a time; try all subsets (of ten at most); go in
            order of each curve's distance from its mean; or go by tests of constancy.
        method : str
            As in `fit`.
        alpha : float
            The level of the tests, for ``search="test"``.
        part : {"dispersion", "inflation", "hurdle"}, optional
            Choose among that formula's curves, and not the mean's.
        bandwidth, pilot_bandwidth, kernel, degree, knots, penalty, scale, integration, maxiter
            As in `fit`, for the search and for the final fit.
        reml, cov_type, maxlags, n_boot, seed, n_jobs, progress
            As in `fit`. `n_jobs` and `progress` apply to the search too.

        Returns
        -------
        Selection

        Examples
        --------
        >>> import semivc
        >>> cd4 = semivc.datasets.load("cd4")
        >>> model = semivc.model("cd4 ~ vc(1 + smoke, visit) + (1|id)", cd4)
        >>> model.select().constant
        ['smoke']
        """
        options = keywords.fit_options(
            method=method,
            bandwidth=bandwidth,
            pilot_bandwidth=pilot_bandwidth,
            kernel=kernel,
            degree=degree,
            knots=knots,
            penalty=penalty,
            scale=scale,
            integration=integration,
            reml=reml,
            cov_type=cov_type,
            maxlags=maxlags,
            n_boot=n_boot,
            maxiter=maxiter,
            seed=seed,
            n_jobs=n_jobs,
            progress=progress,
        )
        refuse({"select()": self._partitioned}, "Use test_constant on the fit.")
        keywords.refuse_data(search)
        choose("search", search, searches.SEARCHES)
        check_alpha(alpha)
        design, source = self._design, self._source
        procedures.check_robust(design, cov_type)
        if design.terms.single and not design.terms.link_alone:
            raise SemivcError(
                "select() does not cover a single index, whose direction would change with each "
                "candidate. Use test_constant on the fit."
            )
        if part is not None and part not in design.terms.parts:
            raise SemivcError(
                f"The model has no part={part!r}. {suggestion(part, design.terms.parts)}"
            )
        terms = design.terms if part is None else design.terms.parts[part]
        if terms.single or not terms.varying:
            curved = [name for name, own in design.terms.parts.items() if own.varying]
            raise SemivcError(
                "select() chooses among the coefficients of vc and s terms, and this formula has "
                "none." + "".join(f" For those of {name}=, give part={name!r}." for name in curved)
            )
        if source is None:
            raise DataError(
                "A stored model cannot select. Build it again with semivc.model(formula, data)."
            )
        choice = searches.search(design, options, search, alpha, part)
        if part is None:
            formula = rewrite.with_constants(source, choice.varying)
            spec, settings = parse(formula), source.settings
        else:
            formula = rewrite.with_constants(source.of_part(part), choice.varying)
            formula = formula.removeprefix(f"{part} ")
            spec, settings = parse(source.spec.text), replace(source.settings, **{part: formula})
        chosen = self._for_spec(spec)
        chosen._build(spec, source.frame, settings, source.namespace, source.subset)
        return Selection(choice, terms.varying, search, formula, chosen._estimate(options))

    @staticmethod
    def _for_spec(spec: Spec) -> Model:
        """An empty model of the class that a formula calls for."""
        partial = bool(spec.smooths) and all(smooth.written_as_s for smooth in spec.smooths)
        kind = "PartialLinear" if partial else "VaryingCoefficient"
        found = MODEL_CLASSES["SingleIndex" if spec.single else kind]
        return found.__new__(found)
