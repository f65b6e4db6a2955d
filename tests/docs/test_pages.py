"""What the manual says, against the code. `mkdocs build --strict` checks its links."""

import ast
import json
import re
import subprocess
import sys
from itertools import chain, groupby

import pytest
from typer.testing import CliRunner

import mpimcom
from mpimcom.cli import COMMANDS, make_app
from mpimcom.products.maps import Flag
from tests.support import ROOT

DOCS = ROOT / "docs"


def tables(text):
    """Each is a list of rows, and each row a list of cells."""
    groups = groupby(text.splitlines(), lambda line: line.startswith("|"))
    return [[[cell.strip() for cell in row[1:-1].split("|")] for row in rows] for is_table, rows in groups if is_table]


@pytest.mark.parametrize("page", sorted(path.name for path in DOCS.glob("*.md")))
def test_no_table_has_a_fused_or_short_row(page):
    found = tables((DOCS / page).read_text())
    assert not [row for table in found for row in table if len(row) != len(table[0])]


def test_the_messages_in_troubleshooting_are_the_programs():
    trees = (ast.parse(path.read_text()) for path in (ROOT / "mpimcom").rglob("*.py"))
    texts = "\n".join(str(node.value) for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant))
    quoted = re.findall(r"^> (.*)", (DOCS / "troubleshooting.md").read_text(), re.M)
    pieces = [piece.strip() for message in quoted for piece in message.split("…")]
    assert len(quoted) > 30
    assert not [piece for piece in pieces if piece not in texts]


def test_the_flags_have_their_names_and_values():
    table = next(table for table in tables((DOCS / "cleaning.md").read_text()) if table[0][0] == "value")
    assert {row[1]: int(row[0]) for row in table[2:]} == {flag.name: flag.value for flag in Flag}


@pytest.mark.parametrize("column, name", [(1, "fits"), (2, "roman_l2"), (3, "anlsim")])
def test_the_table_of_defaults(column, name):
    """The cells that are JSON, in backticks, are checked."""
    table = next(table for table in tables((DOCS / "config.md").read_text()) if "`roman_l2`" in table[0])
    least = {"INDATA": ["in", name], "FILTER": "F158", "INPSF": "stars", "CTR": [0, 0], "BLOCK": 1, "OUT": "out/a"}
    least["OUTSIZE"] = [2, 16, 0.04]
    stated = {row[0]: json.loads(row[column][1:-1]) for row in table if re.fullmatch(r'`["\[\dtf].*`', row[column])}
    assert len(stated) >= 5
    for label, value in stated.items():
        kernel = {"LAKERNEL": "Sky"} if label.endswith("with Sky") else {}
        assert mpimcom.load_config(least | kernel).to_dict()[label.split(",")[0]] == value, label


def test_the_help_groups_the_commands_and_cuts_no_summary():
    app = make_app()
    printed = CliRunner().invoke(app, ["--help"], terminal_width=80).output
    summaries = {command.name: command.callback.__doc__.split("\n")[0] for command in app.registered_commands}
    assert list(summaries) == list(chain(*COMMANDS.values()))
    assert all(summary.endswith(".") for summary in summaries.values())
    assert max(map(len, printed.splitlines())) <= 80
    sections = [" ".join(section.split()) for section in printed.split("\n\n")]
    for heading, names in COMMANDS.items():
        assert " ".join([f"{heading}:", *(f"{name} {summaries[name]}" for name in names)]) in sections


def build_site(folder, page):
    """Build a site of one page with the manual's own settings, and return what was printed if that failed."""
    (folder / "docs").mkdir()
    (folder / "docs/index.md").write_text(page)
    (folder / "docs/example.ipynb").write_bytes((DOCS / "example.ipynb").read_bytes())
    settings = {"INHERIT": str(ROOT / "mkdocs.yml"), "nav": ["index.md", "example.md"]}
    settings["hooks"] = [str(ROOT / "tools/site_hooks.py")]
    (folder / "mkdocs.yml").write_text(json.dumps(settings))
    command = [sys.executable, "-m", "mkdocs", "build", "--strict"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    return done.stdout + done.stderr if done.returncode else ""


@pytest.mark.slow
def test_the_site_draws_equations_and_shows_the_notebook(tmp_path):
    assert not build_site(tmp_path, "# Default κ\n\n[Here](#default-κ), $a < b$ and\n\n$$\n\\frac{U}{C}\n$$\n")
    page = (tmp_path / "site/index.html").read_text()
    assert page.count("<math") == 2
    assert "<mfrac>" in page
    assert "aperture_factor" in (tmp_path / "site/example.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("fault, named", [("[a](no.md)", "no.md"), ("[a](#nowhere)", "#nowhere"), (r"$\oops$", "oops")])
def test_a_fault_in_a_page_fails_the_build(tmp_path, fault, named):
    assert named in build_site(tmp_path, f"# Title\n\n{fault}\n")
