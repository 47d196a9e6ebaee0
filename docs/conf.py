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
