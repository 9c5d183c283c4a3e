"""Sphinx settings. Build with `sphinx-build docs docs/_build`."""

project = "radar_jax"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
default_role = "code"
myst_heading_anchors = 3
