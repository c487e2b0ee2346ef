"""These tests hold the manual to the code: its generated tables, its configs, its links and the names that it cites."""

import re

import pytest

from docs.generate import regenerated
from oddwatch.api.metrics import METRICS
from oddwatch.api.streams.node_metrics import NODE_METRICS
from oddwatch.config_file.explain import models
from oddwatch.config_file.loader import load_config
from oddwatch.config_file.root import Config
from oddwatch_collectors.formats import DECODERS
from tests.rig.daemon import FLEET
from tests.rig.needs import ROOT

PAGES = [ROOT / "README.md", ROOT / "deploy/README.md", ROOT / "tests/README.md", *sorted(ROOT.glob("docs/*.md"))]


def read(name):
    return (ROOT / name).read_text()


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_the_generated_tables_are_current():
    stale = [page.name for page in PAGES if regenerated(page.read_text()) != page.read_text()]
    assert not stale, "run `make docs`"


def test_the_manuals_configs_load(tmp_path):
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    blocks = [block for page in pages for block in re.findall(r"```toml\n(.*?)```", page.read_text(), re.DOTALL)]
    assert len(blocks) > 3
    for block in blocks:
        (tmp_path / "c.toml").write_text(block if "[[stream]]" in block else FLEET + block)
        assert load_config(tmp_path / "c.toml").stream


def test_the_reference_lists_every_key_and_no_other():
    listed = set(re.findall(r"^\| `(\w+)` \|", read("docs/configuration.md"), re.MULTILINE))
    assert listed == {key for model in models(Config) for key in model.model_fields}


def test_the_manual_lists_every_metric_and_format():
    assert set(re.findall(r"^\| `oddwatch_(\w+)`", read("docs/api.md"), re.MULTILINE)) == {*METRICS, *NODE_METRICS}
    assert all(f"| `{name}` |" in read("docs/sources.md") for name in DECODERS)


@pytest.mark.parametrize("name", ["commands", "configuration", "rules", "api", "sources"])
def test_every_generated_row_has_a_description(name):
    tables = re.findall(r"<!-- generated.*?<!-- end", read(f"docs/{name}.md"), re.DOTALL)
    assert tables
    assert not re.findall(r"^\|.*\| \|$", "".join(tables), re.MULTILINE)


def test_every_link_leads_to_a_file_and_a_heading():
    broken = []
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert not broken


def test_the_source_files_that_the_contributors_pages_name_exist():
    sources = [str(path) for folder in ("daemon", "collectors", "tests") for path in (ROOT / folder).rglob("*.py")]
    named = re.findall(r"`([\w/]+\.py)`", read("docs/architecture.md") + read("docs/contributing.md"))
    assert len(named) > 16
    assert not [name for name in named if not any(source.endswith(f"/{name}") for source in sources)]


def test_each_row_of_the_fault_table_names_a_test_that_exists():
    table = read("tests/README.md").partition("## Faults and their tests")[2]
    rows = [line for line in table.splitlines() if re.match(r"\| [^*]", line)][1:]
    tests = "".join(path.read_text() for path in ROOT.glob("tests/**/test_*.py"))
    assert len(rows) > 10
    assert not [row for row in rows if f"def {re.search(r'`(test_[a-z0-9_]+)`', row)[1]}(" not in tests]
