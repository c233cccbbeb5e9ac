import inspect
import re
import shlex

import pytest
from support import ROOT

import jaxeis
from jaxeis.cli import _parser

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_commands_and_files_on_a_page_are_valid(page, tmp_path):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target
    for line in "".join(blocks(page, "sh")).splitlines():
        if line.startswith("jaxeis "):
            assert _parser().parse_args(shlex.split(line, comments=True)[1:]).command
    for text in blocks(page, "json"):
        (tmp_path / "scheme.json").write_text(text)
        assert jaxeis.analyze(jaxeis.load_scheme(tmp_path / "scheme.json")).error_inhibiting


def test_every_public_name_has_a_docstring_and_a_place_in_the_manual():
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    for name in jaxeis.__all__:
        assert inspect.getdoc(getattr(jaxeis, name)) and name in manual, name
