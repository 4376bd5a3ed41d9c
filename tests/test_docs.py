"""The code of the README, the manual and the examples runs."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib
import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.M | re.S)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# What each example has to print. The demo draws no picture.
EXAMPLES = {
    "binned_validation": r"honest.*accepted\nspoofed.*rejected",
    "bose_hubbard": r"fell from 9\.\d+ to -17\.",
    "demo": r"200 modes[\s\S]*100 qubits",
    "digits_sampler": r"fell from 0\.4[5-9]\d to 0\.(2[7-9]|3[0-2])",
    "formic_acid": r"0\.27163, at 1566",
    "hidden_peak": r"^[01]{40} 0\.4",
    "kernel_classifier": r"10 of 10",
    "lossy_experiment": r"agree with the model[\s\S]*REJECT the model",
    "kicked_ising": r"\d",
    "logical_error_rate": r"rate 3\.50\d+e-11",
    "vqe": r"Energy -9\.[5-7]\d+, and the ground state has -9\.8380",
}


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=lambda p: p.name
)
def test_page(page, capsys):
    names, text = {}, page.read_text()
    for block in BLOCK.findall(text):
        exec(compile(block, page.name, "exec"), names)
    assert bool(capsys.readouterr().out) == ("print(" in text)


@pytest.mark.parametrize("script", sorted(ROOT.glob("docs/examples/*.py")), ids=lambda p: p.stem)
def test_example(script, tmp_path, monkeypatch, capsys):
    matplotlib.use("agg")
    picture = tmp_path / "picture.png"
    size = ["--small"] * ("--small" in script.read_text())
    monkeypatch.setattr(sys, "argv", [str(script), str(picture), *size])
    runpy.run_path(str(script), run_name="__main__")
    assert re.search(EXAMPLES[script.stem], capsys.readouterr().out)
    assert picture.exists() == (script.stem != "demo")
