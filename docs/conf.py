from docutils import nodes
from latex2mathml.converter import convert

import semivc

project, release = "semivc", semivc.__version__
author = copyright = "The semivc developers"
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
numpydoc_show_class_members = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
html_theme, html_title = "furo", "semivc"
html_math_renderer = "mathml"


def _write_math(translator, node):
    if isinstance(node, nodes.math_block):
        html = f'<div class="math-wrapper">{convert(node.astext(), display="block")}</div>'
    else:
        html = convert(node.astext())
    translator.body.append(html)
    raise nodes.SkipNode


def setup(app):
    # Browsers draw MathML themselves, so the site fetches nothing and works offline.
    app.add_html_math_renderer("mathml", (_write_math, None), (_write_math, None))
