"""The layout of the package, and the examples in its documentation."""

import ast
import doctest
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpyro
import numpyro.distributions as dist
import pytest

import jaxcrm as crm
from docs.build_reference import public_objects, render

from .support import single_precision

ROOT = Path(__file__).parent.parent
USES = {"mixtures", "factors", "species"}
# Imports point down this list, or stay within one entry. No use of the engine imports another.
LAYERS = [
    {"__init__", "__main__", "_released", "cli", "plotting", "demo", "sklearn"},
    USES,
    {"fitting"},
    {"inference"},
    {"distributions"},
    {"posteriors"},
    {"planning"},
    {"bounds"},
    {"sampling"},
    {"representations"},
    {"processes", "likelihoods"},
    {"inputs"},
    {"numerics"},
    {"backend"},
]


def test_imports_point_down_the_layers():
    depth = {name: index for index, names in enumerate(LAYERS) for name in names}
    for path in (ROOT / "jaxcrm").rglob("*.py"):
        parts = path.relative_to(ROOT / "jaxcrm").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                for name in [node.module] if node.module else [alias.name for alias in node.names]:
                    assert depth.get(top := name.split(".")[0], 0) >= depth[parts[0]], (path, name)
                    assert len({top, parts[0]} & USES) < 2, (path, name)


def test_one_file_has_the_unstable_calls():
    unstable = re.compile(
        r"jax\.(core|_src|extend|experimental)|equinox\.internal|\"xla_|_PYRO|mcmc\._|_validate_sample"
    )
    found = [path.name for path in ROOT.glob("jaxcrm/**/*.py") if unstable.search(path.read_text())]
    assert found == ["unstable.py"]


def test_importing_starts_no_back_end_and_no_plotting_library():
    script = """
import sys, jax, jaxcrm, jaxcrm.plotting
jaxcrm.Bondesson(jaxcrm.GammaProcess(1, 1))
jax.config.update("jax_num_cpu_devices", 3)  # raises once a back end has started
heavy = {"matplotlib", "pandas", "polars", "pyarrow", "sklearn"}
print(bool(heavy & {*sys.modules}), jax.config.jax_enable_x64)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False False\n"


@pytest.mark.slow
@single_precision
def test_docstring_examples(bits):
    names = {
        "crm": crm,
        "jax": jax,
        "numpyro": numpyro,
        "dist": dist,
        "mixtures": crm.mixtures,
        "species": crm.species,
        **vars(crm.distributions),
    }
    runner, parser = doctest.DocTestRunner(), doctest.DocTestParser()
    for name, value in public_objects():
        runner.run(parser.get_doctest(value.__doc__, dict(names), name, None, None))
    assert runner.tries > 10 and runner.failures == 0


def examples(path):
    return re.findall(r"```python\n(.*?)```", path.read_text(), re.DOTALL)


PAGES = [path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if examples(path)]


@pytest.mark.slow
@single_precision
@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_documented_examples_print_what_they_say(page, bits, capsys):
    """A comment after `print(...)` gives its output."""
    source = "\n".join(examples(page))
    exec(compile(source, page.name, "exec"), {"__name__": "example"})
    claims = re.findall(r"^print\(.*\)  # (.*)$", source, re.MULTILINE)
    printed = iter(capsys.readouterr().out.splitlines())
    assert claims and all(claim in printed for claim in claims), claims


def test_the_api_reference_is_current():
    assert (ROOT / "docs" / "api.md").read_text() == render(), "Run: make docs"
