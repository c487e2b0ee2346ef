"""This module reads the text that a page has drawn on its canvases, and the files that it exports."""

import csv
import re

from tests.rig.programs import eventually

# A picture begins with a clearing, so only the texts of the last one are kept.
_TAP = """
const { fillText, clearRect } = CanvasRenderingContext2D.prototype;
Object.assign(CanvasRenderingContext2D.prototype, {
  clearRect(...given) { this.canvas.texts = []; clearRect.apply(this, given); },
  fillText(...given) { (this.canvas.texts ??= []).push(String(given[0])); fillText.apply(this, given); },
});
"""


def keep_texts(page):
    """Make a page record its canvases' texts for `drawn_text`. Call this before the page is opened."""
    page.add_init_script(_TAP)


def drawn_text(drawing, pattern):
    """Wait until the texts of the canvas in `drawing`, joined by spaces, match the pattern, and return them."""
    texts = "element => ((element.querySelector('canvas') ?? element).texts ?? []).join(' ')"
    return eventually(lambda: re.search(pattern, text := drawing.evaluate(texts)) and text)


def exported(within, form, name=".*"):
    """Click an export button, and return the path of the download."""
    with within.page.expect_download() as download:
        within.get_by_role("button", name=re.compile(f"^Export {name} as {form}$")).first.click()
    return download.value.path()


def exported_rows(within, name=".*"):
    with exported(within, "CSV", name).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))
