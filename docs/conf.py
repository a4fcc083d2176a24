"""Sphinx's settings. `make docs` builds the site, and fails on any warning."""

import torchspdhg

project, release = "torchspdhg", torchspdhg.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
html_theme, html_title, html_show_copyright = "furo", "torchspdhg", False
exclude_patterns = ["tutorials"]
default_role, myst_heading_anchors = "code", 3
autodoc_typehints, autodoc_member_order = "none", "bysource"
autodoc_default_options = {"members": True}
autodoc_inherit_docstrings, toc_object_entries_show_parents = False, "hide"
sphinx_gallery_conf = {
    "examples_dirs": "tutorials",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "abort_on_example_error": True,
    "write_computation_times": False,
}
