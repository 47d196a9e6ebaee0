"""Do the union and marriage premiums change over a career? An econometric report.

Writes report.tex, with its tables and figures, to output/wage_panel. Compile it with pdflatex.
"""

from pathlib import Path

import statsmodels.formula.api as smf
from statsmodels.iolib.summary2 import summary_col

import semivc

out = Path("output/wage_panel")
out.mkdir(parents=True, exist_ok=True)
men = semivc.datasets.load("wagepan")

# The textbook wage equation is quadratic in experience. Each later model relaxes one thing.
ols = smf.ols("lwage ~ union + married + educ + exper + expersq", men).fit(
    cov_type="cluster", cov_kwds={"groups": men["nr"]}
)
random = semivc.model("lwage ~ union + married + educ + s(exper) + (1|nr)", men).fit()
# Schooling never changes for a man, so the fixed effects absorb it. Year dummies must go too:
# within a man, experience and the year rise together.
within = semivc.model("lwage ~ union + married + s(exper) + fe(nr)", men).fit()
varying = semivc.model("lwage ~ vc(1 + union + married, exper) + fe(nr)", men).fit()

constants = summary_col(
    [ols, random, within],
    model_names=["Pooled OLS", "Random effects", "Fixed effects"],
    regressor_order=["union", "married", "educ"],
    drop_omitted=True,
    include_r2=False,
    stars=True,
    float_format="%.3f",
    info_dict={"Rows": lambda res: f"{res.nobs:.0f}"},
)
premiums = varying.curve_table(["union", "married"], at=[2, 4, 6, 8, 10, 12])
constants.add_title("Premiums in log wages (standard errors). Stars: 10, 5 and 1 percent")
# summary_col puts its notes outside the float, where they would land in the running text.
constants.extra_txt = []
(out / "constants.tex").write_text(constants.as_latex())
(out / "premiums.tex").write_text(premiums.as_latex())
(out / "summary.tex").write_text(varying.summary().as_latex())
within.plot().savefig(out / "profile.pdf")
varying.plot(["union", "married"]).savefig(out / "premiums.pdf")

profile = within.curves([1, 5, 10])["Intercept"]
union, married = (varying.test_constant(name).pvalue for name in ("union", "married"))
(out / "report.tex").write_text(rf"""\documentclass{{article}}
\usepackage{{booktabs,graphicx}}
\title{{Union and marriage premiums over the early career}}\author{{}}\date{{}}
\begin{{document}}\maketitle

We follow {within.n_groups} young men from 1980 to 1987 (Vella and Verbeek 1998). The response is
the log hourly wage, and all standard errors are clustered by man.

\section*{{Average premiums}}
Pooled OLS puts the union premium at {ols.params["union"]:.2f} log points. Comparing each man
with himself lowers it to {within.params["union"]:.2f}, so much of the raw gap reflects who
joins. The marriage premium falls likewise, from {ols.params["married"]:.2f} to
{within.params["married"]:.2f}. The last two columns leave the experience profile unrestricted.
\input{{constants}}

Wages rise by {profile[5] - profile[1]:.2f} between the first and the fifth year of experience,
and by {profile[10] - profile[5]:.2f} in the next five. The test of a straight line gives
$F = {within.test_linear("Intercept").statistic:.1f}$. With fixed effects the profile includes
economy-wide wage growth, and its level is arbitrary.
\begin{{center}}\includegraphics[width=0.55\linewidth]{{profile}}\end{{center}}

\section*{{Do the premiums change?}}
Letting both vary with experience, the test of a constant premium gives $p = {union:.2f}$ for
union membership and $p = {married:.2f}$ for marriage. Few men have more than twelve years of
experience, and the bands say so.
\input{{premiums}}
\begin{{center}}\includegraphics[width=\linewidth]{{premiums}}\end{{center}}

\section*{{The full fit}}
\input{{summary}}
\end{{document}}
""")
print(constants, premiums, sep="\n\n")
print(
    semivc.compare({"constant premiums": within, "varying premiums": varying}).round(2).to_string()
)
print(f"\nThe report is {out / 'report.tex'}.")
