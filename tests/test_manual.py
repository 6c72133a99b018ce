"""Every Python example in the README, the manual and the notebooks runs, and every link leads somewhere."""

import json
import re
from pathlib import Path

import pytest

import qjax

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def examples(path):
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".ipynb":
        return ["".join(cell["source"]) for cell in json.loads(text)["cells"] if cell["cell_type"] == "code"]
    return re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", [path for path in [*PAGES, *sorted(ROOT.glob("notebooks/*.ipynb"))] if examples(path)], ids=lambda p: p.name
)
def test_the_examples_run(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    names = {}
    for example in examples(path):
        exec(compile(example, str(path), "exec", dont_inherit=True), names)
    assert names.keys() - {"__builtins__"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([\w./-]*)#?([\w-]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("name", qjax.models.__all__)
def test_a_page_names_all_that_a_model_has(name):
    model = getattr(qjax.models, name)
    (page,) = (text for path in PAGES if (text := path.read_text(encoding="utf-8")).startswith(f"# {name}\n"))
    documented = set(re.findall(r'`"?(\w+)"?`', page + (ROOT / "docs/interface.md").read_text(encoding="utf-8")))
    assert {*model.parameters, *model.measures, *model.methods} <= documented
