"""Sphinx's settings for the site. `scripts/docs` builds it."""

import importlib.metadata

project = "volstream"
release = importlib.metadata.version(project)
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give each argument's unit and shape
default_role = "code"
napoleon_use_ivar = True
html_theme = "furo"
html_show_copyright = False
