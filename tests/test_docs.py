"""The manual's examples run, and its links lead somewhere."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import daskrecon as dr
from daskrecon.datasets.schema import RESULT_VARIABLES
from tests.test_public_names import COMMANDS, CONFIG_KEYS, METHOD_OPTIONS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(set((ROOT / "docs").glob("*.md")) - {ROOT / "docs/index.md"})]
NEEDS_A_STORE = "results.md"  # tests/report/test_docs.py runs it


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if page.name != NEEDS_A_STORE and blocks(page, "python")],
    ids=lambda page: page.name,
)
def test_python_examples_run(page, tmp_path):
    script = tmp_path / "examples.py"
    script.write_text("\n".join(blocks(page, "python")), "utf-8")
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Warning" not in done.stderr


def test_the_readmes_first_job(tmp_path):
    (script,) = (text for text in blocks(PAGES[0], "sh") if "cat >" in text)
    prefix = f'set -e; daskrecon() {{ "{sys.executable}" -m daskrecon "$@"; }}\n'
    done = subprocess.run(
        ["bash", "-c", prefix + script], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "projection" in done.stdout
    assert "warning" not in done.stderr


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CONTRIBUTING.md"], ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(
        r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")
    ):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings]


def test_the_readme_lists_every_page():
    listed = set(re.findall(r"\(docs/(\w+\.md)", PAGES[0].read_text("utf-8")))
    assert listed == {page.name for page in PAGES[1:]}


def test_every_public_name_is_in_the_manual():
    text = "\n".join(page.read_text("utf-8") for page in PAGES)
    code = " ".join(re.findall(r"```.*?```|`[^`]+`", text, re.S))
    pinned = " ".join([*COMMANDS.values(), *CONFIG_KEYS.values(), *METHOD_OPTIONS.values()]).split()
    names = {*pinned, *COMMANDS, *METHOD_OPTIONS, *RESULT_VARIABLES, *dr.__all__, *dr.plots.__all__}
    positional = {"config", "file", "prices"}
    assert names - positional - set(re.findall(r"[\w-]+", code)) == set()


def test_every_benchmark_is_run_and_has_its_figures():
    scripts = {path.stem for path in (ROOT / "benchmarks").glob("*.py")}
    scripts -= {"common", "result_hashes"}  # they measure nothing
    pages = "".join(
        (ROOT / f"docs/{name}.md").read_text("utf-8") for name in ("benchmarks", "accuracy")
    )
    assert set(re.findall(r"(\w+)\.py", pages)) == scripts
    (listed,) = re.findall(r"for name in (.*?); do", (ROOT / "Makefile").read_text("utf-8"), re.S)
    assert set(re.findall(r"(?<![-\w])\w+", listed)) == scripts - {"checking"}  # it needs stores


def test_the_github_workflow_is_valid():
    command = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "github-workflows"]
    done = subprocess.run([*command, ROOT / ".github/workflows/ci.yml"], capture_output=True)
    assert done.returncode == 0, done.stdout
