"""Do the union and marriage premiums change over a career? An econometric report.

Writes report.tex, with its tables and figures, to output/wage_panel. Compile it with pdflatex.
The main table is also written for the web and, if python-docx is installed, for Word.
"""

import contextlib
from pathlib import Path

import semivc

out = Path("output/wage_panel")
out.mkdir(parents=True, exist_ok=True)
men = semivc.datasets.load("wagepan")

# Each model relaxes one thing. Errors are clustered by man, the first fe term, unless groups=
# says otherwise. A man's experience rises with the year, so the two sets of effects absorb its
# trend, and schooling too.
effects = "fe(nr) + fe(year)"
pooled = semivc.model(
    "lwage ~ union + married + educ + s(exper) + fe(year)", men, groups="nr"
).fit()
within = semivc.model(f"lwage ~ union + married + expersq + {effects}", men).fit()
lagged = semivc.model(
    f"lwage ~ union + lag(union) + married + expersq + {effects}", men, time="year"
).fit()
varying = semivc.model(f"lwage ~ vc(union + married, exper) + expersq + {effects}", men).fit()

table = semivc.table(
    {"Pooled": pooled, "Fixed effects": within, "Lagged": lagged, "Varying": varying},
    keep=["union", "lag(union)", "married", "educ"],
    labels={
        "lwage": "Log wage",
        "union": "Union",
        "lag(union)": "Union last year",
        "married": "Married",
        "educ": "Years of schooling",
        "exper": "experience",
        "nr": "Man",
        "year": "Year",
    },
    at={"exper": [3, 10]},
    title="Premiums in log hourly wages",
    notes="All models control for experience.",
)
(out / "premiums.tex").write_text(table.as_latex(label="tab:premiums"))
table.save(out / "premiums.html")
with contextlib.suppress(ImportError):
    table.save(out / "premiums.docx")
varying.summary().save(out / "summary.tex")
varying.plot(["union", "married"]).savefig(out / "curves.pdf")

both_years = lagged.t_test("union + lag(union)")
union, married = (varying.test_constant(name).pvalue for name in ("union", "married"))
(out / "report.tex").write_text(rf"""\documentclass{{article}}
\usepackage{{booktabs,graphicx}}
\title{{Union and marriage premiums over the early career}}\author{{}}\date{{}}
\begin{{document}}\maketitle

We follow {within.n_groups} young men from 1980 to 1987 (Vella and Verbeek 1998). The response is
the log hourly wage, and Table~\ref{{tab:premiums}} has the estimates.

\section*{{Average premiums}}
Across men, the union premium is {pooled.params["union"]:.2f} log points. Comparing each man
with himself lowers it to {within.params["union"]:.2f}, so much of the raw gap reflects who
joins. The marriage premium falls likewise, from {pooled.params["married"]:.2f} to
{within.params["married"]:.2f}. The lag of membership costs each man his first year. It adds
{lagged.params["lag(union)"]:.2f}, so that two years in a union are worth
{both_years.effect.item():.2f}, with a standard error of {both_years.sd.item():.2f}.
\input{{premiums}}

\section*{{Do the premiums change?}}
Letting both vary with experience, the test of a constant premium gives $p = {union:.2f}$ for
union membership and $p = {married:.2f}$ for marriage. Few men have more than twelve years of
experience, and the bands say so.
\begin{{center}}\includegraphics[width=\linewidth]{{curves}}\end{{center}}

\section*{{The full fit}}
\input{{summary}}
\end{{document}}
""")
print(table, end="\n\n")
print(semivc.compare({"Fixed effects": within, "Varying": varying}).round(2).to_string())
print(f"\nThe report is {out / 'report.tex'}.")
