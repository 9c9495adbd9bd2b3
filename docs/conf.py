"""Settings for the manual's site. `make docs` builds it."""

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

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

# Browsers draw MathML themselves, so the site needs no script from elsewhere.
html_math_renderer = "mathml"


def setup(app):
    def visit(writer, node):
        formula = tex2mathml(node.astext(), as_block=isinstance(node, nodes.math_block))
        writer.body.append(formula.replace('"block"', '"block" style="padding: 0.5em 0"'))
        raise nodes.SkipNode

    app.add_html_math_renderer("mathml", (visit, None), (visit, None))
