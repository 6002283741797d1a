"""Sphinx settings. Build with ``sphinx-build -W docs build/manual``."""

from cearegress import __version__

project = "cearegress"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False
default_role = "py:obj"
html_theme_options = {"page_width": "72rem"}
