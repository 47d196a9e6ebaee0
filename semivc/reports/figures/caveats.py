"""A fit's warnings on a figure, in a few words: the summary has them in full."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from semivc.reports.figures import canvas

_TAG, _MOST = "warnings", 3
# Small print of 8 points has about so many characters and lines to the inch.
_SIZE, _ACROSS, _DOWN = 8, 15, 7


def _wording(cautions: Sequence[str], width: int) -> str:
    """What the first few say is wrong, without their consequences and remedies."""
    gists = (re.split(r"[.:] |, so |, too |\.$", caution)[0] for caution in cautions[:_MOST])
    text = " ".join(f"{textwrap.shorten(gist, 110, placeholder=' ..')}." for gist in gists)
    more = f" for {len(cautions) - _MOST} more" if len(cautions) > _MOST else ""
    return canvas.literal(f"Warning: {text} See summary(){more}.", width)


def _below(figure: Any, cautions: Sequence[str]) -> None:
    """Add a strip under a figure of our own, so that its panels keep their size."""
    from matplotlib.transforms import ScaledTranslation

    width, height = figure.get_size_inches()
    text = _wording(cautions, int(_ACROSS * width))
    strip = (len(text.splitlines()) + 0.7) / _DOWN
    figure.set_size_inches(width, height + strip)
    share = strip / (height + strip)
    bottom = share
    for legend in figure.legends:  # The layout makes no room for one that has been moved.
        legend.set_bbox_to_anchor((0, share, 1, 1 - share))
        bottom += 1.3 * legend.get_window_extent().height / figure.bbox.height
    figure.get_layout_engine().set(rect=(0, bottom, 1, 1 - bottom))
    for note in figure.texts:
        # The layout puts a figure's own x label at the very bottom, wherever its rectangle is.
        note.set_transform(
            note.get_transform() + ScaledTranslation(0, strip, figure.dpi_scale_trans)
        )
    look = {"ha": "center", "va": "center", "fontsize": _SIZE, "color": canvas.ACCENT}
    figure.text(0.5, share / 2, text, gid=_TAG, **look)


def _inside(panel: Any) -> None:
    """One short line in the corner of a user's panel, which moves nothing in their figure."""
    if any(text.get_gid() == _TAG for text in panel.texts):
        return
    text = "Warning: see summary()"
    box = {"facecolor": "white", "alpha": 0.7, "lw": 0, "pad": 1}
    look = {"va": "bottom", "fontsize": _SIZE - 1, "color": canvas.ACCENT, "bbox": box}
    panel.text(0.02, 0.04, text, transform=panel.transAxes, gid=_TAG, in_layout=False, **look)


def marked(figure: Any, ax: Any, cautions: Sequence[str]) -> Any:
    """The figure, with any warnings. `ax` is the user's axes, if it was drawn on those."""
    if cautions and ax is None:
        _below(figure, cautions)
    elif cautions:
        _inside(np.ravel(ax)[0])
    return figure
