"""MkDocs hooks: the pages from outside docs/, the generated reference, and typeset mathematics."""

import html
import re
from importlib import import_module
from pathlib import Path

from latex2mathml.converter import convert
from markdown.extensions import Extension
from markdown.preprocessors import Preprocessor
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
TOP_PAGES = {
    "README.md": "index.md",
    "CHANGELOG.md": "changelog.md",
    "CONTRIBUTING.md": "contributing.md",
}
EXAMPLE = re.compile(r"^>>> .*(\n.+)*", re.MULTILINE)
MATH = re.compile(r'<(span|div) class="arithmatex">(.*?)</\1>', re.DOTALL)


class FenceExamples(Preprocessor):
    """Show a paragraph that starts with >>> as code, not as a quotation."""

    def run(self, lines):
        return EXAMPLE.sub(r"```pycon\n\g<0>\n```", "\n".join(lines)).split("\n")


class Docstrings(Extension):
    def extendMarkdown(self, md):
        md.preprocessors.register(FenceExamples(md), "examples", 100)
        # Markdown would take <a|b> for an HTML tag, and hide it.
        md.preprocessors.deregister("html_block")
        md.inlinePatterns.deregister("html")


@event_priority(100)  # before mkdocstrings copies the list
def on_config(config):
    config.markdown_extensions.append(Docstrings())


def on_files(files, config):
    pages = {name: relinked((ROOT / top).read_text("utf-8")) for top, name in TOP_PAGES.items()}
    for section in config.nav:
        generated = (name for name in section.get("Reference", []) if name.startswith("names/"))
        pages |= {name: reference(Path(name).stem) for name in generated}
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))


def on_page_markdown(markdown, **_):
    for top, name in TOP_PAGES.items():
        markdown = markdown.replace(f"../{top}", name)
    return markdown


def on_page_content(content, **_):
    """MathML needs no script or font from the network."""

    def typeset(match):
        return convert(html.unescape(match[2]), display="inline" if match[1] == "span" else "block")

    return MATH.sub(typeset, content)


def relinked(text):
    """A top-level page's links, as seen from inside docs/. Other files are named, not linked."""

    def link(match):
        label, target = match.groups()
        if target.startswith(("docs/", "http", "#")) or target in TOP_PAGES:
            return f"[{label}]({TOP_PAGES.get(target, target.removeprefix('docs/'))})"
        return label

    return re.sub(r"\[([^]]*)\]\(([^)]*)\)", link, text)


def reference(package):
    """One page with the docstring of every name that a package exports."""
    module = import_module(package if package == "jaxqse" else f"jaxqse.{package}")
    entries = (getattr(module, name) for name in sorted(module.__all__, key=str.lower))
    blocks = (f"::: {entry.__module__}.{entry.__name__}" for entry in entries)
    return "\n\n".join([f"# {module.__name__}", module.__doc__.partition("\n\n")[0], *blocks])
