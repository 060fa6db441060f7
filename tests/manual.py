"""The examples in the README and the manual. Run as a module, it draws the pages' pictures."""

import contextlib
import io
import re
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

ROOT = Path(__file__).parents[1]
PAGES = sorted(ROOT.glob("docs/*.md"))


def blocks(page, kinds="python"):
    return re.findall(
        rf"^```(?:{kinds})\n(.*?)^```", page.read_text("utf-8"), re.S | re.M
    )


def run(examples):
    names = {"__name__": "__main__"}
    for example in examples:
        exec(example, names)
    return names


def picture_of(page):
    return ROOT / "docs" / "images" / f"{page.stem}.png"


def draw(page):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        run(blocks(page)[:1])
    figure = plt.gcf()
    figure.set_size_inches(
        6.0, min(figure.get_figheight(), 1.8 + 1.2 * len(figure.axes))
    )
    figure.set_layout_engine("constrained")
    figure.savefig(file := io.BytesIO(), dpi=100)
    plt.close("all")
    # Few colours keep the file small.
    small = Image.open(file).convert("RGB").quantize(64, Image.Quantize.MAXCOVERAGE)
    small.save(picture_of(page), optimize=True)


if __name__ == "__main__":
    for page in PAGES:
        if f"images/{page.stem}.png" in page.read_text("utf-8"):
            draw(page)
