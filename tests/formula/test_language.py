import numpy as np
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import semivc
from semivc.formula.syntax.parser import parse
from tests.helpers import assert_same, sample

DATA = sample()


@pytest.mark.parametrize(
    ("formula", "constant", "varying", "random"),
    [
        ("vc(x, u)", "Intercept", "x", ""),
        ("0 + vc(x + z, u)", "", "x z", ""),
        ("vc(x, u) - 1", "", "x", ""),
        ("-1 + x + (-1 + z|g)", "x", "", "z"),
        ("vc(x, u) + z + 0", "z", "x", ""),
        ("vc(x, u) + 0", "", "x", ""),
        ("vc(1 + x, u) + z", "z", "Intercept x", ""),
        ("s(u) + f", "f[T.b] f[T.c]", "Intercept", ""),
        ("0 + s(u) + f", "f[T.b] f[T.c]", "Intercept", ""),
        ("vc(f, u)", "", "f[a] f[b] f[c]", ""),
        ("vc(1 + C(f), u)", "", "Intercept C(f)[T.b] C(f)[T.c]", ""),
        ("s(u) + vc(f, u)", "", "Intercept f[T.b] f[T.c]", ""),
        ("vc(x, u) + const(x:f)", "Intercept x:f[T.b] x:f[T.c]", "x", ""),
        ("vc(x * z, np.log(u))", "Intercept", "x z x:z", ""),
        ('vc(1 + f, u, constant=["f[T.c]"])', "f[T.c]", "Intercept f[T.b]", ""),
        ("const(x + z) + (x|g)", "Intercept x z", "", "Intercept x"),
        ("x + (0 + x + z || g)", "Intercept x", "", "x z"),
        ("x + (1|g) + (0 + x|g)", "Intercept x", "", "Intercept x"),
        ("si(u + w) + f", "f[T.b] f[T.c] u w", "link", ""),
        ("x + fe(g)", "x", "", ""),
        ("s(u)\n  + I((g | 1) > 20)", "I((g|1)>20)[T.True]", "Intercept", ""),
    ],
)
def test_names(formula, constant, varying, random):
    res = semivc.model(f"y ~ {formula}", DATA).fit()
    assert [name.replace(" ", "") for name in res.params.index] == constant.split()
    assert list(res.curves().columns) == varying.split()
    assert list(res.cov_re.columns) == random.split()


@pytest.mark.parametrize(
    ("formula", "kind"),
    [
        ("vc(x, u)", semivc.VaryingCoefficient),
        ("vc(1, u)", semivc.VaryingCoefficient),
        ("x", semivc.VaryingCoefficient),
        ("s(u) + s(w) + x", semivc.PartialLinear),
        ("si(u + w)", semivc.SingleIndex),
    ],
)
def test_class_follows_the_formula(formula, kind):
    assert type(semivc.model(f"y ~ {formula}", DATA)) is kind


def test_s_is_a_varying_intercept():
    assert_same(*(semivc.model(f"y ~ {term} + z", DATA).fit() for term in ("s(u)", "vc(1, u)")))


@pytest.mark.parametrize(
    "terms",
    [
        "C(f, Sum) * x",
        "C(f, Treatment('b')):C(g % 2) + z",
        "center(x) + standardize(z, ddof=1) + scale(center(w))",
        "bs(x, df=5) + cr(z, df=4, constraints='center')",
        "0 + cc(x, df=4):f",
        "te(cr(x, df=3), cr(z, df=3), constraints='center')",
        "(x + z + w) ** 2 - x:w",
        "f / x",
        "C(f, Poly, levels=['c', 'a', 'b'])",
    ],
)
def test_columns_are_patsys_on_fitted_and_new_data(terms):
    model, want = semivc.model(f"y ~ {terms}", DATA), patsy.dmatrix(terms, DATA)
    assert model.exog_names == want.design_info.column_names
    assert_allclose(model.exog, want, atol=1e-12)
    res, new = model.fit(), DATA.iloc[[5, 9]]
    assert_allclose(res.predict(new), patsy.dmatrix(want.design_info, new) @ res.params.to_numpy())


def test_columns_may_share_a_name_with_a_term_or_function():
    d = DATA.rename(columns={"x": "const", "z": "s", "u": "C", "w": "log"})
    res = semivc.model("y ~ s(C) + const(const + s) + log(log)", d).fit()
    assert_same(res, semivc.model("y ~ s(u) + x + z + np.log(w)", DATA).fit())


def test_callers_functions_and_constants():
    power = 2

    def squash(v):
        return np.tanh(v)

    res = semivc.model("y ~ s(u) + squash(x) + I(z ** power)", DATA).fit()
    assert_same(res, semivc.model("y ~ s(u) + np.tanh(x) + I(z * z)", DATA).fit())
    assert res.params.index[0] == f"{squash.__name__}(x)" and power == 2


@pytest.mark.parametrize(
    ("formula", "underlined", "message"),
    [
        ("y ~ vc(x + zz, u)", "zz", "no column 'zz'.*Did you mean 'z'"),
        ("y ~ vc(x, uu)", "uu", "no column 'uu'"),
        ("y ~ x + (1|school)", "school", "no column 'school'"),
        ("y ~ vc(x, u) + x", "x", "both constant and varying"),
        ("y ~ vc(x:z, u) + const(z:x)", "z", "both constant and varying"),
        ("y ~ vc(x, u):z", "vc(x, u)", r"vc\(x:z, u\)"),
        ("y ~ I(s(u))", "I(s(u))", "term of its own"),
        ("y ~ x + z | g", "z | g", "own brackets"),
        ("y ~ x:(1|g)", "(1|g)", "own brackets"),
        ("y ~ x + (1|g) + (x|g)", "(x|g)", "already a random effect"),
        ("y ~ x + (1|g) + fe(g)", "fe(g)", "not both"),
        ("y ~ x + (|g)", "(|g)", "Write random effects"),
        ("y ~ vc(x)", "vc(x)", r"vc\(x1 \+ x2, u\)"),
        ("y ~ s(u, sp=5)", "s(u, sp=5)", "option of fit"),
        ("y ~ s(u) + s(u)", "s(u)", "already varies"),
        ("y ~ x - s(u)", "s(u)", "subtracted"),
        ("y ~ vc(x, u", "(", "never closed"),
        ("y ~ x + + ", "+", "terms"),
        ("y ~ `x", "`", "never closed"),
        ("y ~ z + (x - 1)^2", "(x - 1)^2", r"I\(\(x - 1\)\^2\)"),
        ("vc(x, u)", "vc(x, u)", "one '~'"),
        ("y ~ 0", "y ~ 0", "no term"),
        ("y ~ si(u)", "u", r"one variable.*s\(u\)"),
        ("y ~ si(u + w) + si(x + z)", "si(x + z)", "Only one si"),
        ("y ~ si(u + w) + vc(x, si(u + t))", "vc(x, si(u + t))", "Only one si"),
        ("y ~ vc(x, si(u + w), t)", "vc(x, si(u + w), t)", "only index"),
        ("y ~ s(u, knots=3)", "3", "give k="),
        ("y ~ s(u, knots=[0.5], k=7)", "[0.5]", "leave out k="),
        ("y ~ s(u, w, knots=[0.5])", "[0.5]", "surface takes no"),
        ("y ~ s(u, knots=[0.5, 90])", "s(u, knots=[0.5, 90])", "strictly inside"),
        ("y ~ s(u, knots=['2020-01-01'])", "s(u, knots=['2020-01-01'])", "not a time"),
        ("y ~ nope(x)", "nope(x)", "no function 'nope'"),
        ("y ~ I(x + DATA)", "I(x + DATA)", "outside the data"),
        ("y ~ np.log(x, 1, 2, 3)", "np.log(x, 1, 2, 3)", "cannot be evaluated"),
    ],
)
def test_errors_underline_the_fault(formula, underlined, message):
    with pytest.raises(semivc.FormulaError, match=message) as caught:
        semivc.model(formula, DATA)
    shown, carets = str(caught.value).splitlines()[-2:]
    assert shown[carets.index("^") : len(carets)] == underlined


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ " + "x + " * 10**6, "characters"),
        ("y ~ " + "(" * 2000 + "x" + ")" * 2000, "nest"),
        ("y ~ " + " * ".join(f"x{i}" for i in range(40)), "too many terms"),
        ("y ~ (" + " + ".join(f"x{i}" for i in range(40)) + ") ** 40", "too many terms"),
        ("y ~ " + "-" * 5000 + "x", "too many terms"),
        ("y ~ I(" + "~" * 5000 + "x)", "expression"),
    ],
    ids=range(6),
)
def test_absurd_formulas_are_refused(formula, message):
    with pytest.raises(semivc.FormulaError, match=message):
        parse(formula)


def test_a_long_plain_formula_is_fine():
    assert len(parse("y ~ " + " + ".join(f"x{i}" for i in range(450))).constant) == 451


PIECES = [*"yxzuwfg012.~++-*:/|,,(())[]'= ", *"^`!&%", "**", "||", "%%", "np.log(", "class"]
PIECES += ["k=", "by=", "period=", "x.1", "TRUE", "not "]
PIECES += [f"{name}(" for name in ("te", "lag", "diff", "cbind", "poly", "ns", "ifelse", "c")]
PIECES += [f"{name}(" for name in ("vc", "s", "si", "fe", "const", "offset", "C", "I", "Q")]
FORMS = ["{}+{}", "{}+{}", "{}-{}", "{}:{}", "{}*{}", "vc({},{})", "si({}+{})", "({}|{})"]
FORMS += [name + "({})" for name in ("s", "const", "fe", "C", "I", "offset", "Q", "center")]
FORMS += ["({})^2", "{}^{}", "({}|{}/f)", "(s({})|{})", "s({},{})", "s({},by={})", "s({},k={})"]
FORMS += ["s({},period={})", "I({}&!{})", "I({}>{})", "ifelse({},{},0)", "relevel({},{})"]
FORMS += [name + "({},{})" for name in ("lag", "diff", "poly", "ns", "te", "cut", "log", "scale")]
TERMS = st.recursive(
    st.sampled_from([*"xzuwfg0123.", "'a'", "x.y", "`x`"]),
    lambda inner: st.builds(str.format, st.sampled_from(FORMS), inner, inner),
    max_leaves=6,
)


SMALL = DATA[:60].assign(t=lambda d: d.groupby("g").cumcount())


@settings(max_examples=1500, deadline=None, derandomize=True, database=None)
@given(
    st.text(max_size=30) | st.lists(st.sampled_from(PIECES), max_size=12).map("".join) | TERMS,
    st.booleans(),
)
def test_any_string_gives_a_model_or_a_clear_error(text, with_response):
    formula = "y ~ " * with_response + text
    try:
        model = semivc.model(formula, SMALL, time="t")
    except semivc.FormulaError as error:
        assert "^" in str(error)
    except semivc.SemivcError:
        parse(formula)  # the formula was sound, and these data cannot support it
    else:
        assert model.formula == formula
