"""Sphinx's settings for `make docs`."""

from daskrecon import __version__

project = "daskrecon"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 4  # so that links to headings are checked
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
default_role = "code"  # docstrings put code between single backticks, as Markdown does
