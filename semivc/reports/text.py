"""Numbers as text, and text made literal for LaTeX and for spreadsheets."""

from __future__ import annotations

import math
import re
import unicodedata

_LATEX = {
    **{char: "\\" + char for char in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"$\sim$",
    "^": r"\textasciicircum{}",
    "`": r"\textasciigrave{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # Braced, or a row that starts with one would be read as an argument of the line break.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    '"': r"\texttt{\char34}",
    "\u00d7": r"$\times$",
    "\u2212": "$-$",
    "\u2260": r"$\ne$",
    "\u2264": r"$\le$",
    "\u2265": r"$\ge$",
}
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
)
_LATEX |= {
    unicodedata.lookup(
        f"GREEK {'SMALL' if name.islower() else 'CAPITAL'} LETTER {name.replace('mbd', 'md')}"
    ): f"$\\{name}$"
    for name in _GREEK.split()
}
# A number as the tables write it, perhaps in parentheses or with stars.
_NUMBER = re.compile(r"(\(?)(-?)(\d+\.?\d*(?:e[-+]\d+)?\)?)(\**)")
# Confidence limits, or either half of them once a line is broken.
_LIMITS = re.compile(r"\[{0},( {0}\])?|{0}\]".format(r"-?\d+\.?\d*(?:e[-+]\d+)?"))


def one_line(text: str) -> str:
    """Text with a space for each line break or control character."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ufffe\uffff]", " ", text)


def latex_text(text: str) -> str:
    """Text with LaTeX's special characters made literal."""
    plain = unicodedata.normalize("NFC", " ".join(one_line(text).split()))
    return re.sub("-(?=-)", "-{}", "".join(_LATEX.get(char, char) for char in plain))


def is_number(text: str) -> bool:
    """Whether a cell holds a number and not a name."""
    return bool(_NUMBER.fullmatch(text))


def latex_cell(text: str, centred: bool) -> str:
    """`latex_text`, with a true minus sign and raised stars that leave a number `centred`."""
    if _LIMITS.fullmatch(text):
        return re.sub("(?<!e)-", "$-$", latex_text(text))
    if not (found := _NUMBER.fullmatch(text)):
        return latex_text(text)
    opening, minus, digits, stars = found.groups()
    sign = r"\llap{$-$}" if centred and not opening else "$-$"
    return opening + (minus and sign) + digits + (stars and rf"\rlap{{$^{{{stars}}}$}}")


def spreadsheet_text(text: str) -> str:
    """A cell that no spreadsheet calculates: an apostrophe marks it as text where needed."""
    formula = text.lstrip().startswith(tuple("=+-@")) and not is_number(text)
    return f"'{text}" if formula else text


def number(value: float, digits: int = 4) -> str:
    """A number with about `digits` significant figures; blank if it is missing."""
    if math.isnan(value):
        return ""
    if value == 0 or math.isinf(value):
        return f"{value:g}"
    if not 1e-4 <= abs(value) < 1e7:
        return f"{value:.{max(digits - 2, 1)}e}"
    return f"{value:.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}"


def decimals(value: float, digits: int, significant: int = 0) -> str:
    """A number to `digits` decimals; or to some `significant` figures, as is a huge one."""
    if significant or abs(value) >= 1e15:
        return number(value, significant or 3)
    return f"{value:.{digits}f}"


def pvalue(value: float) -> str:
    """A p-value to three decimals."""
    return "" if math.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def freedom(df: float) -> str:
    """Degrees of freedom, with a decimal if they are few and not whole."""
    if math.isnan(df) or df >= 1e6:
        return "" if math.isnan(df) else "inf"
    return f"{df:.1f}".removesuffix(".0") if df < 100 else f"{df:.0f}"
