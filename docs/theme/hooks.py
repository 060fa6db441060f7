"""What MkDocs adds to the plain pages: docstrings, links to them, equations and notebooks."""

import functools
import html
import logging
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from mkdocs.utils import get_relative_url

import jaxsta

ROOT = Path(__file__).parents[2]
NOTEBOOKS = "experiments/notebooks"
MODULES = ("plot", "shapes", "systems")
PUBLIC = {x for x in jaxsta.__all__ if x not in MODULES} | {
    f"{module}.{x}" for module in MODULES for x in getattr(jaxsta, module).__all__
}

_ENTRY = "\n::: jaxsta.{0}\n    options: {{heading: {0}, toc_label: {0}}}\n"
_EQUATION = re.compile(
    r'(<(span|div) class="arithmatex">)\\[(\[](.*?)\\[)\]](?=</)', re.S
)
# Code inside these is already a link or a heading, or is an example.
_CODE = re.compile(
    r"<(a|pre|h\d)\b.*?</\1>|<code>(?:sta\.)?([\w.]+)(\([^<]*)?</code>", re.S
)

# A warning fails the build, which is strict.
log = logging.getLogger("mkdocs.hooks")


@functools.cache
def sections() -> dict[str, list[str]]:
    """The public names, under the section of api.md whose table first has each."""
    text, left, found = (ROOT / "docs/api.md").read_text("utf-8"), set(PUBLIC), {}
    for title, body in re.findall(r"^## (.*?)\n(.*?)(?=^## |\Z)", text, re.S | re.M):
        rows = "".join(x for x in body.splitlines() if x.startswith("|"))
        in_order = dict.fromkeys(re.findall(r"`([\w.]+)", rows))
        if names := [x for x in in_order if x in left]:
            found[title] = names
            left -= set(names)
    if left:
        log.warning(f"No table of docs/api.md has {sorted(left)}.")
    return found


def _address(title: str, suffix: str) -> str:
    return f"api/{title.lower().replace(' ', '-')}.{suffix}"


def on_config(config: MkDocsConfig) -> None:
    config.nav[-1]["API"] += [_address(title, "md") for title in sections()]


def on_files(files: Files, config: MkDocsConfig) -> None:
    for title, names in sections().items():
        text = f"# {title}\n" + "".join(_ENTRY.format(x) for x in names)
        files.append(File.generated(config, _address(title, "md"), content=text))
    for path in (ROOT / NOTEBOOKS).glob("*.ipynb"):
        address = f"{NOTEBOOKS}/{path.name}"
        files.append(File.generated(config, address, abs_src_path=str(path)))


def on_page_markdown(markdown: str, **_: object) -> str:
    return markdown.replace(f"](../{NOTEBOOKS}/", f"]({NOTEBOOKS}/")


def _typeset(match: re.Match) -> str:
    """As MathML, which browsers draw with no script and no network."""
    opening, tag, latex = match.groups()
    result = convert(
        html.unescape(latex), display="block" if tag == "div" else "inline"
    )
    if "\\" in result:
        log.warning(f"This equation has a command that is not known: {latex}")
    # Browsers put no space around a function's name, and too much around a bar or a slash.
    spaced = r'<mo lspace="{0}" rspace="{0}" stretchy="false">\1</mo>'
    result = re.sub(r"<mi>(sin|cos)</mi>", spaced.format("0.17em"), result)
    result = re.sub(r"<mo[^>]*>(&#x000(7C|2F);)</mo>", spaced.format(0), result)
    return opening + result


def on_page_content(content: str, page: Page, **_: object) -> str:
    titles = {x: title for title, names in sections().items() for x in names}

    def linked(match: re.Match) -> str:
        if (name := match[2]) not in titles:
            return match[0]
        url = get_relative_url(_address(titles[name], "html"), page.url)
        return f'<a href="{url}#jaxsta.{name}">{match[0]}</a>'

    return _CODE.sub(linked, _EQUATION.sub(_typeset, content))
