"""Sphinx's settings for `make docs`.

The source folder is the repository's root, so that one relative link serves both the site and a
reader of the plain Markdown.
"""

import re

from docutils.writers.html5_polyglot import HTMLTranslator

import jaxqse

project = "jaxqse"
release = jaxqse.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinx_external_toc",
]
include_patterns = ["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "docs/**", "notebooks/*.md"]
external_toc_path = "docs/toc.yml"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False  # which would turn --option into a dash

default_role = "literal"
autodoc_default_options = {"members": True, "undoc-members": True, "inherited-members": "Exception"}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_numpy_docstring = False
napoleon_attr_annotations = False
napoleon_use_ivar = True
napoleon_use_rtype = False

html_theme = "furo"
html_title = f"jaxqse {release}"
html_show_copyright = False
html_copy_source = False
html_math_renderer = "mathml"
copybutton_exclude = ".gp, .go"  # a docstring example's prompts and output

CODE_OR_SYMBOL = re.compile(r"(?P<code>^ *>>> .*(\n.+)*)|(?P<name>`[^`]+`)|[|*]", re.MULTILINE)


def keep_plain(app, kind, name, value, options, lines):
    """In a docstring, | and * are mathematics, as in |ψ> and U*, and not reStructuredText."""

    def escape(match):
        if match["name"]:
            return match["name"] + "\\ "  # an empty space, so that any character may follow
        return match["code"] or "\\" + match[0]

    lines[:] = CODE_OR_SYMBOL.sub(escape, "\n".join(lines)).split("\n")
    if kind == "property":  # napoleon takes whatever precedes its first colon for a type
        lines[0] = ": " + lines[0]


def setup(app):
    app.connect("autodoc-process-docstring", keep_plain, priority=0)  # before napoleon
    # Docutils' own MathML. Sphinx's default would have each reader fetch MathJax from the network.
    mathml = (HTMLTranslator.visit_math, None)
    app.add_html_math_renderer("mathml", mathml, mathml)
