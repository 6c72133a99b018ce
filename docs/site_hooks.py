"""What `mkdocs build` adds to the pages here: the README, the notebooks, figures, a reference, and MathML."""

import functools
import html
import inspect
import json
import pkgutil
import posixpath
import re
from collections.abc import Iterator

import griffe
from examples import PAGES, ROOT, blocks, followed
from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from nbconvert import MarkdownExporter

import qjax

NAME = re.compile(r"`(qjax\.[\w.]+)`")
REFERENCE = "reference.md"
PUBLIC = frozenset(NAME.findall((ROOT / "docs" / REFERENCE).read_text(encoding="utf-8").partition("\n## ")[2]))


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for path, content in [("index.md", (ROOT / "README.md").read_text(encoding="utf-8")), *notebooks(), *figures()]:
        if stored := files.get_file_from_path(path):
            files.remove(stored)
        files.append(File.generated(config, path, content=content))
    return files


def notebooks() -> Iterator[tuple[str, str | bytes]]:
    """Each as a page, with its stored figures beside it."""
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        text, resources = MarkdownExporter().from_filename(str(path), {"unique_key": path.stem})
        yield f"notebooks/{path.stem}.md", text
        yield from ((f"notebooks/{name}", image) for name, image in resources["outputs"].items())


def figures() -> Iterator[tuple[str, bytes]]:
    """Drawn by the pages' own examples. The stored copies are for those who read the repository."""
    for path in PAGES:
        for name, picture in figures_of(path.read_text(encoding="utf-8")).items():
            yield f"figures/{posixpath.basename(name)}", picture


@functools.cache  # so that `mkdocs serve` runs only the page that has changed
def figures_of(page: str) -> dict[str, bytes]:
    drawing = [block for block in blocks(page) if block.figure]
    return followed(page.removesuffix(drawing[-1].after) + f"\n![]({drawing[-1].figure})").figures if drawing else {}


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Links are written for the repository. On the site `docs` is the root, and the notebooks are pages inside it."""
    if page.file.src_uri == REFERENCE:
        return re.sub(r"(?m)^(`qjax\..*\n?)+", lambda names: "".join(map(entry, NAME.findall(names[0]))), markdown)
    markdown = re.sub(r"\]\((\.\./)?docs/", r"](\1", markdown).replace("](../notebooks/", "](notebooks/")
    markdown = re.sub(r"(\]\([\w./-]+)\.ipynb", r"\1.md", markdown)
    return re.sub(r"(?s)```.*?```|(?<!\[)" + NAME.pattern, linked, markdown)


def linked(found: re.Match[str]) -> str:
    return f"[{found[0]}][{found[1]}]" if found[1] in PUBLIC else found[0]


def entry(name: str) -> str:
    members = members_of(pkgutil.resolve_name(name))
    return f"::: {name}\n    options: {json.dumps({'members': members or False, 'inherited_members': members})}\n\n"


def members_of(value: object) -> list[str]:
    """Properties, and methods that have an example. Those of every model, and `replace`, are shown on `Model`."""
    if not isinstance(value, type) or value.__name__ in qjax.models.__all__:
        return []
    shared = {} if value is qjax.Model else dict(inspect.getmembers(qjax.Model))
    return [
        name
        for name, x in inspect.getmembers(value)
        if name[0] != "_" and x is not shared.get(name)
        if (isinstance(x, property) and x.__doc__) or (inspect.isfunction(x) and ">>>" in (x.__doc__ or ""))
    ]


def on_page_content(page_html: str, **_: object) -> str:
    """Browsers draw MathML themselves, so the site needs no script from elsewhere."""

    def as_mathml(found: re.Match[str]) -> str:
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    return re.sub(r'<(div|span) class="arithmatex">(.*?)</\1>', as_mathml, page_html, flags=re.DOTALL)


class FencedExamples(griffe.Extension):
    """A docstring ends with its example, which Markdown would take for a quotation."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(r"(?ms)^>>> .*", "```pycon\n\\g<0>\n```", obj.docstring.value)
