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
    "sphinx.ext.viewcode",
    "sphinx_copybutton",
    "sphinx_external_toc",
]
include_patterns = ["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "docs/**", "notebooks/*.md"]
external_toc_path = "docs/toc.yml"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes_action = "D"  # dashes only, as quotation marks often stand for Python strings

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
html_static_path = ["static"]
html_css_files = ["site.css"]
copybutton_exclude = ".gp, .go"  # a docstring example's prompts and output

EXAMPLE_NAME_OR_SYMBOL = re.compile(r"(?m)^ *>>> .*(\n.+)*|(`[^`]+`)(\S?)|([|*])")


def keep_plain(app, kind, name, value, options, lines):
    """Our docstrings are plain text. Escape what reStructuredText would take for its markup."""

    def escape(match):
        _, quoted, after, symbol = match.groups()
        if after:  # as in `epsilon`², where it wants a space
            return f"{quoted}\\ \\{after}"
        return f"\\{symbol}" if symbol else match[0]  # as in |ψ> and U*

    lines[:] = EXAMPLE_NAME_OR_SYMBOL.sub(escape, "\n".join(lines)).split("\n")
    if kind == "property":  # napoleon takes whatever precedes its first colon for a type
        lines[0] = ": " + lines[0]


def setup(app):
    app.connect("autodoc-process-docstring", keep_plain, priority=0)  # before napoleon
    # MathML, as docutils.conf asks. By default each reader would fetch MathJax from the network.
    mathml = (HTMLTranslator.visit_math, None)
    app.add_html_math_renderer("mathml", mathml, mathml)
