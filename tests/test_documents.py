"""The examples of the README, the manual and the notebooks run as they are written."""

import re
import shlex
import shutil
import subprocess
import sys

import nbclient
import nbformat
import pytest

from vtv_torch.cli import main

from .helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, languages="python|sh"):
    return re.findall(rf"^```({languages})\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.filterwarnings("ignore:::lightning")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.stem != "README"))
        for page in filter(blocks, PAGES)
    ],
)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "configs", "configs")
    if page.name == "README.md":
        assert main(["demo"]) == 0  # as `make demo` does, once it has made the environment
    names = {}
    for language, code in blocks(page):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        for line in re.findall(r"^vtv (.*)", code, re.M):
            assert main(shlex.split(line, comments=True)) == 0, line


def test_links_lead_to_a_page_and_a_heading():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
        return {re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings}

    others = [
        ROOT / name for name in ("CONTRIBUTING.md", "train/README.md", "benchmarks/README.md")
    ]
    for page in (*PAGES, *others):
        for path, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.exists() and (not anchor or anchor in anchors(target)), (
                page,
                path,
                anchor,
            )


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem
)
def test_notebooks(path, tmp_path):
    notebook = nbclient.execute(nbformat.read(path, 4), cwd=tmp_path, timeout=400)
    kinds = {
        kind
        for cell in notebook.cells
        for output in cell.get("outputs", [])
        for kind in output.get("data", {})
    }
    assert kinds & {"image/png", "image/jpeg"}


@pytest.mark.slow
def test_the_benchmark_writes_its_page_without_data(tmp_path):
    sections = ["--only", "inpainting", "importing", "real_noise", "--limit", "1", "-o", tmp_path]
    subprocess.run([sys.executable, "-m", "benchmarks", *sections], cwd=ROOT, check=True)
    page = (tmp_path / "benchmarks.md").read_text("utf-8")
    assert "## Inpainting" in page and "## Import" not in page and "numba" in page
