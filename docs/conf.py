"""The manual as a site, for Sphinx. `./run manual` builds it from the top of the checkout, into build/manual."""

import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
sys.path[:0] = [str(ROOT), str(ROOT / "docs/site")]

from nonlocalx import __version__  # noqa: E402

project, release = "nonlocalx", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "docstrings", "front_page", "mathml"]

root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/*.rst"]
exclude_patterns = [".*", "build", "results"]

# The sidebar. A page that is missing here fails the build.
navigation = {
    "Getting started": ["install", "tutorial", "gallery"],
    "The equations": ["fowler", "pseudoparabolic", "fractional", "definitions", "two-point", "p-laplace"],
    "Further terms": ["terms", "convolution", "bounds"],
    "Running a case": ["case-file", "meshes", "data", "time", "accuracy", "results", "studies", "branches", "parallel"],
    "From Python": ["python", "operators", "reference"],
    "Inside": ["solvers", "performance", "architecture", "extending", "bibliography"],
}

# Only what a Git host understands too: $…$, $$…$$, blocks marked `math`, <img>, and links to headings.
myst_enable_extensions = ["dollarmath", "html_image"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
highlight_language = "none"
smartquotes_action = "D"  # dashes only: what is quoted is mostly to be typed

default_role = "literal"
autodoc_default_options = {"members": True, "special-members": "__call__"}
autodoc_member_order = "groupwise"
autodoc_inherit_docstrings = False
autodoc_preserve_defaults = True
autodoc_typehints = "none"
napoleon_numpy_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_math_renderer = "mathml"
html_static_path = ["site/style.css"]
html_css_files = ["style.css"]
html_copy_source = False
html_show_copyright = False
