"""The manual as a site. Its source is the whole checkout, so that links also work in the files."""

import base64
import json
import shutil
from importlib import metadata
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

project = "pyomo_chance"
release = metadata.version(project)
html_title, html_theme = f"{project} {release}", "furo"
html_show_copyright = html_copy_source = False
html_static_path, html_css_files = ["static"], ["manual.css"]
# Browsers draw MathML themselves, so the formulas need no script and no network.
html_math_renderer = "mathml"

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_design"]
root_doc = "README"
include_patterns = ["*.md", "docs/*.md", "notebooks/*.ipynb"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
# `make check-notebooks` runs them.
nb_execution_mode = "off"
default_role, add_module_names = "code", False
autodoc_member_order, autodoc_typehints = "bysource", "none"

_SIDEBAR = {
    "Getting started": ["tutorial", "gallery", "troubleshooting", "glossary"],
    "Modelling": [
        *("modelling", "distributions", "guarantees", "recourse", "decision-rules"),
        *("pyomo-components", "severity", "rare-risks", "ambiguity", "nonconvex", "combinations"),
    ],
    "Solving": ["methods", "solvers", "bounds"],
    "How it works": ["how-auto", "how-*", "local-search", "architecture"],
    "Reference": ["reference", "benchmarks", "paper", "../CHANGELOG", "../CONTRIBUTING"],
}


def _contents(pages: list[str], caption: str) -> str:
    options = [":hidden:", ":glob:", f":caption: {caption}"]
    return "\n".join(["", "```{toctree}", *options, *pages, "```", ""])


def _card(notebook: Path, folder: Path) -> str:
    """A link with the notebook's title and its last plot, or else its first paragraph."""
    cells = json.loads(notebook.read_text(encoding="utf-8"))["cells"]
    shown = (output.get("data", {}) for cell in cells for output in cell.get("outputs", ()))
    plots = [data["image/png"] for data in shown if "image/png" in data]
    title = cells[0]["source"][0].strip("# \n")
    lines = [f"```{{grid-item-card}} {title}", f":link: /notebooks/{notebook.stem}"]
    lines += [":link-type: doc", ""]
    if plots:
        picture = folder / f"{notebook.stem}.png"
        picture.write_bytes(base64.b64decode("".join(plots[-1])))
        lines.append(f"![{title}](/{picture.relative_to(notebook.parents[1]).as_posix()})")
    else:
        lines.append("".join(cells[0]["source"]).split("\n\n")[1])
    return "\n".join([*lines, "```"])


def _add_navigation(app: Sphinx, page: str, source: list[str]) -> None:
    if page == root_doc:
        for caption, pages in _SIDEBAR.items():
            source[0] += _contents([f"docs/{name}" for name in pages], caption)
    elif page == "docs/gallery":
        notebooks = sorted(Path(app.srcdir).glob("notebooks/*.ipynb"))
        folder = Path(app.srcdir, "build", "thumbnails")
        folder.mkdir(parents=True, exist_ok=True)
        cards = (_card(notebook, folder) for notebook in notebooks)
        source[0] += "\n".join(["", "````{grid} 1 2 2 2", ":gutter: 3", "", *cards, "````", ""])
        source[0] += _contents(
            [f"/notebooks/{notebook.stem}" for notebook in notebooks], "Notebooks"
        )


def _add_front_page(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def _write_formula(writer: HTML5Translator, formula: nodes.Element) -> None:
    display = "block" if isinstance(formula, nodes.math_block) else "inline"
    writer.body.append(convert(formula.astext(), display=display))
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_write_formula, None), (_write_formula, None))
    app.connect("source-read", _add_navigation)
    app.connect("build-finished", _add_front_page)
