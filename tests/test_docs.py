"""The code of the README, the manual and the demo runs. Building the site runs the tutorials."""

import json
import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.M | re.S)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def name_of(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=name_of
)
def test_page(page, capsys):
    names, text = {}, page.read_text("utf-8")
    if "import torch" in text:
        pytest.importorskip("torch")
    for block in BLOCK.findall(text):
        exec(compile(block, name_of(page), "exec"), names)
    assert bool(capsys.readouterr().out) == ("print(" in text)


def test_demo(capsys):
    runpy.run_path(str(ROOT / "scripts/demo.py"), run_name="__main__")
    assert re.search(r"200 modes[\s\S]*100 qubits", capsys.readouterr().out)


@pytest.mark.parametrize("path", sorted(ROOT.glob("docs/tutorials/*.ipynb")), ids=name_of)
def test_a_tutorial_is_stored_without_outputs_and_checks_its_answer(path):
    cells = json.loads(path.read_text("utf-8"))["cells"]
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in cells)
    assert cells[-1]["metadata"]["tags"] == ["check"]


def test_the_links_of_the_readme_lead_somewhere():
    targets = re.findall(r'(?:\]\(|src=")([^)"#:]+)[)"#]', (ROOT / "README.md").read_text("utf-8"))
    assert targets
    assert [target for target in targets if not (ROOT / target).exists()] == []


def test_the_pages_that_the_source_names_exist():
    sources = [*ROOT.glob("*additive*/**/*.py"), *ROOT.glob("benchmarks/*.py")]
    named = {
        page
        for path in sources
        for page in re.findall(r"docs/[\w/-]+\.md", path.read_text("utf-8"))
    }
    assert named
    assert [page for page in named if not (ROOT / page).exists()] == []
