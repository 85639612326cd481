"""`safenom graph`, through Graphviz."""

import re
from xml.etree import ElementTree

import pytest
from conftest import BINARIES, ROOT
from manifests import output_of, run

EXAMPLES = ROOT / "examples"
# The shop's files need each other. Every other file stands alone.
SOURCES = sorted({path.parent if path.parent.name == "shop" else path for path in EXAMPLES.glob("*/*.snom")})
both_machines = pytest.mark.parametrize("flags", [[], ["--transducer"]], ids=["automaton", "transducer"])


def drawn_text(source, flags):
    result = run(["dot", "-Tsvg"], output_of(run([BINARIES / "safenom", "graph", source, *flags])))
    assert (result.returncode, result.stderr) == (0, "")
    assert 'class="edge"' in result.stdout
    picture = ElementTree.fromstring(result.stdout)
    return "\n".join(text.text for text in picture.findall(".//{*}text"))


@both_machines
@pytest.mark.parametrize("source", SOURCES, ids=lambda source: source.name)
def test_dot_draws_every_policy_of_an_example(source, flags):
    files = source.glob("*.snom") if source.is_dir() else [source]
    policies = [name for file in files for name in re.findall(r"^policy (\w+)", file.read_text(), re.MULTILINE)]
    text = drawn_text(source, flags)
    assert policies and [name for name in policies if name not in text] == []


@both_machines
def test_dot_draws_keywords_and_special_characters(tmp_path, flags):
    source = tmp_path / "odd.snom"
    source.write_text(r"""
        api Node = GET "/" { call edge = header "a" }
        policy digraph { call Node(edge = "<a> \"b\" \\N {c|d} &amp; zoë") ret Node }
    """)
    assert "digraph" in drawn_text(source, flags)
