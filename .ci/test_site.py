"""The built manual is legible in a real browser that has no network. `make check-docs` runs this.

Each check is also shown a page that has its fault, so that none can pass by seeing nothing.
"""

import os
import shutil
from pathlib import Path

import pytest
from selenium import webdriver

SITE = Path(__file__).parents[1] / "build" / "docs"
PAGES = sorted(
    page.relative_to(SITE).as_posix()
    for pattern in ("index.html", "docs/*.html", "notebooks/*.html")
    for page in SITE.glob(pattern)
)
NOTEBOOK = "notebooks/1-portfolio.html"
# A small tablet, a laptop, and a screen that shows both sidebars.
WIDTHS = (600, 1280, 1400)
# Three spaces or so, in pixels. A browser's default leaves 4.
LEAST_COLUMN_GAP = 12

FLAGS = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
    *("--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND"),
)

CROWDED_CELLS = f"""
const text = cell => {{
  const range = document.createRange();
  range.selectNodeContents(cell);
  return range.getBoundingClientRect();
}};
return [...document.querySelectorAll(".cell_output :is(td, th) + :is(td, th)")].filter(cell => {{
  const left = text(cell.previousElementSibling), right = text(cell);
  return left.width && right.width && right.left - left.right < {LEAST_COLUMN_GAP};
}}).map(cell => cell.textContent);
"""
CUT_OFF_CODE = """
return [...document.querySelectorAll("article pre")].filter(block =>
  block.scrollWidth > block.clientWidth + 1
  || block.getBoundingClientRect().right > document.documentElement.clientWidth
).map(block => block.textContent);
"""
# A command that the converter does not know stays in the formula, with its backslash.
UNSET_FORMULAS = r"""
return [...document.querySelectorAll("article :is(math, .math)")].filter(formula =>
  !(formula instanceof MathMLElement)
  || formula.textContent.includes("\\")
  || !formula.getBoundingClientRect().height
).map(formula => formula.textContent);
"""
REMOTE_FILES = """
return [...document.querySelectorAll("script[src], img[src], link[rel=stylesheet]")]
  .map(element => element.src || element.href)
  .filter(address => !/^(file|data):/.test(address));
"""
REMOVE_OUR_STYLES = """
document.querySelector("link[href*='manual.css']").remove();
document.querySelectorAll(".cell_output [style]").forEach(e => e.removeAttribute("style"));
"""


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (chromium and driver):
        pytest.fail("Put chromium and chromedriver on the PATH. Debian's chromium-driver has both.")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    for flag in (*FLAGS, f"--user-data-dir={tmp_path_factory.mktemp('profile')}"):
        options.add_argument(flag)
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        # Chromium does not start as root with its sandbox.
        options.add_argument("--no-sandbox")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as started:
        yield started


def show(browser, page, width=WIDTHS[0]):
    browser.set_window_size(width, 900)
    browser.get((SITE / page).as_uri())


@pytest.fixture(scope="module")
def page_with_formulas():
    return max(PAGES, key=lambda page: (SITE / page).read_text(encoding="utf-8").count("<math"))


@pytest.mark.parametrize("page", PAGES)
def test_a_page_is_legible_offline(browser, page):
    show(browser, page)
    assert browser.execute_script(REMOTE_FILES) == []
    assert browser.execute_script(UNSET_FORMULAS) == []
    for width in WIDTHS:
        browser.set_window_size(width, 900)
        assert browser.execute_script(CROWDED_CELLS) == []
        assert browser.execute_script(CUT_OFF_CODE) == []


def test_formulas_are_laid_out(browser, page_with_formulas):
    show(browser, page_with_formulas)
    base, subscript = browser.find_element("css selector", "msub").find_elements("xpath", "*")
    assert subscript.rect["x"] > base.rect["x"]
    assert subscript.rect["y"] > base.rect["y"]


@pytest.mark.parametrize("check", [CROWDED_CELLS, CUT_OFF_CODE], ids=["columns", "code"])
def test_a_notebook_without_our_styles_is_caught(browser, check):
    show(browser, NOTEBOOK)
    browser.execute_script(REMOVE_OUR_STYLES)
    assert browser.execute_script(check)


@pytest.mark.parametrize(
    ("check", "fault"),
    [
        (UNSET_FORMULAS, r'<span class="math">\(x\)</span>'),
        (UNSET_FORMULAS, r"<math><mi>\unknown</mi></math>"),
        # A script that is added in this way is never fetched.
        (REMOTE_FILES, '<script src="https://mathjax.invalid/tex.js"></script>'),
    ],
    ids=["left for a script", "unknown command", "remote script"],
)
def test_a_faulty_formula_is_caught(browser, page_with_formulas, check, fault):
    show(browser, page_with_formulas)
    add = "document.querySelector('article').insertAdjacentHTML('beforeend', arguments[0])"
    browser.execute_script(add, fault)
    assert browser.execute_script(check)
