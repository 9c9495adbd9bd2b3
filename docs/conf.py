"""Settings for the manual's site. `make docs` builds it."""

from proxcausal import __version__

project, release = "proxcausal", __version__
copyright = "the proxcausal contributors"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = f"{project} {release}"

# The pages must read the same on a code host, so they use its anchors and its marks for formulas.
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]

default_role = "literal"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
