"""The manual as a site. Its source is the whole checkout, so that links also work in the files."""

import base64
import json
import shutil
from importlib import metadata
from pathlib import Path

from sphinx.application import Sphinx

project = "pyomo_chance"
release = metadata.version(project)
html_title, html_theme = f"{project} {release}", "furo"
html_show_copyright = html_copy_source = False

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_design"]
root_doc = "README"
include_patterns = ["*.md", "docs/*.md", "notebooks/*.ipynb"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
# `make check-notebooks` runs them.
nb_execution_mode = "off"
default_role, add_module_names = "code", False
autodoc_member_order, autodoc_typehints = "bysource", "none"

_SIDEBAR = {
    "Start": ["docs/tutorial", "docs/gallery", "docs/troubleshooting"],
    "Manual": [
        *("docs/modelling", "docs/distributions", "docs/recourse", "docs/decision-rules"),
        *("docs/pyomo-components", "docs/guarantees"),
        *("docs/severity", "docs/rare-risks", "docs/nonconvex"),
        *("docs/ambiguity", "docs/combinations"),
        *("docs/methods", "docs/local-search", "docs/bounds", "docs/solvers", "docs/reference"),
    ],
    "Evidence": ["docs/benchmarks", "docs/paper"],
    "Project": ["CHANGELOG", "docs/architecture", "CONTRIBUTING"],
}


def _contents(pages: list[str], caption: str) -> str:
    return "\n".join(["", "```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```", ""])


def _card(notebook: Path, folder: Path) -> str:
    """A link with the notebook's title and its last plot."""
    cells = json.loads(notebook.read_text(encoding="utf-8"))["cells"]
    shown = (output.get("data", {}) for cell in cells for output in cell.get("outputs", ()))
    plots = [data["image/png"] for data in shown if "image/png" in data]
    picture = folder / f"{notebook.stem}.png"
    picture.write_bytes(base64.b64decode("".join(plots[-1])))
    title = cells[0]["source"][0].strip("# \n")
    options = [f":link: /notebooks/{notebook.stem}", ":link-type: doc"]
    image = f"![{title}](/{picture.relative_to(notebook.parents[1]).as_posix()})"
    return "\n".join([f"```{{grid-item-card}} {title}", *options, "", image, "```"])


def _add_navigation(app: Sphinx, page: str, source: list[str]) -> None:
    if page == root_doc:
        source[0] += "".join(_contents(pages, caption) for caption, pages in _SIDEBAR.items())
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


def setup(app: Sphinx) -> None:
    app.connect("source-read", _add_navigation)
    app.connect("build-finished", _add_front_page)
