"""The layout of the package, and the examples in its documentation."""

import ast
import collections
import doctest
import graphlib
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
from jaxcrm import for_fits

from .support import single_precision

ROOT = Path(__file__).parent.parent
PACKAGE = ROOT / "jaxcrm"
FITS = {"mixtures", "factors", "species"}
# Imports point down these lists, or stay within one entry. No ready fit imports another.
PROGRAMS = [
    {"__main__", "_released", "cli", "plotting", "demo", "sklearn"},
    FITS,
    {"fitting"},
    {"tables"},
]
ENGINE = [
    {"__init__", "for_fits"},
    {"inference"},
    {"distributions"},
    {"posteriors"},
    {"planning"},
    {"bounds"},
    {"sampling"},
    {"representations"},
    {"processes", "likelihoods"},
    {"arguments"},
    {"numerics"},
    {"backend", "reporting"},
    {"pickled", "_startup"},
]
DEPTH = {name: index for index, names in enumerate(PROGRAMS + ENGINE) for name in names}


def module_of(path):
    return ".".join(path.relative_to(PACKAGE).with_suffix("").parts)


def imports_of(path):
    """The module and the name of each of the package's own things that a file imports."""
    folder = path.relative_to(PACKAGE).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            parts = [*folder[: len(folder) + 1 - node.level], *(node.module or "").split(".")]
            for alias in node.names:
                target = PACKAGE.joinpath(*parts, alias.name)
                if not (target.is_dir() or target.with_suffix(".py").exists()):
                    target = target.parent
                yield module_of(target / "__init__" if target.is_dir() else target), alias.name


def top(module):
    return module.split(".")[0]


def in_engine(module):
    return DEPTH[top(module)] >= len(PROGRAMS)


IMPORTS = {module_of(path): list(imports_of(path)) for path in PACKAGE.rglob("*.py")}
# The package names the fits for type checkers alone.
IMPORTS["__init__"] = [pair for pair in IMPORTS["__init__"] if top(pair[0]) not in FITS]
EDGES = [(user, *pair) for user, pairs in IMPORTS.items() for pair in pairs]


def test_imports_point_down_the_layers_and_make_no_circle():
    for user, module, _ in EDGES:
        assert DEPTH[top(module)] >= DEPTH[top(user)], (user, module)
        if top(user) in FITS:
            assert top(module) == top(user) or top(module) not in FITS, (user, module)
    graph = {user: {module for module, _ in pairs} for user, pairs in IMPORTS.items()}
    graphlib.TopologicalSorter(graph).prepare()


def test_the_fits_take_from_the_engine_only_what_the_list_names():
    used = set()
    for user, module, name in EDGES:
        if in_engine(user) or not in_engine(module) or top(user) == "_released":
            continue
        if module == "for_fits":
            used.add(name)
        elif module not in ("__init__", "distributions.__init__", "inference.__init__"):
            assert f"{module}.".startswith(tuple(f"{x}." for x in for_fits.TOOLBOXES)), (user, name)
    assert used == set(for_fits.__all__)


def test_formulas_know_no_tricks_of_the_compiler():
    tricks = {"backend.effort", "backend.fusion", "numerics.shared_roots", "numerics.octaves"}
    for user, module, name in EDGES:
        if top(user) not in ("backend", "numerics"):
            assert module not in tricks, (user, module)
            assert module != "backend.platforms" or name == "repeated", (user, name)


def test_a_name_of_a_class_means_one_thing():
    """Pickles rely on it. A public class goes by its package's name too."""
    classes = collections.Counter(
        node.name
        for path in PACKAGE.rglob("*.py")
        for node in ast.parse(path.read_text()).body
        if isinstance(node, ast.ClassDef)
    )
    assert {name for name, count in classes.items() if count > 1} == {"Fit", "Poisson"}


def test_one_file_has_the_unstable_calls():
    unstable = re.compile(
        r"jax\.(core|_src|extend|experimental)|equinox\.internal|\"xla_|_PYRO|mcmc\._|_validate_sample"
        r"|infer\.(hmc_)?gibbs|numpyro\.(ops|util)|(batch_|distributions\.)util|\._(batch_shape|unwrap)"
    )
    found = [path.name for path in ROOT.glob("jaxcrm/**/*.py") if unstable.search(path.read_text())]
    assert found == ["unstable.py"]


def test_importing_loads_the_engine_alone_and_changes_nothing():
    script = """
import gc, signal, sys, warnings, equinox, jax, numpyro, optax
def host():
    hooks = sys.unraisablehook, sys.excepthook, warnings.showwarning, sys.meta_path[:]
    return hooks, gc.isenabled(), gc.get_threshold(), signal.getsignal(signal.SIGINT)
before = host()
import jaxcrm
jaxcrm.Bondesson(jaxcrm.GammaProcess(1, 1))
print(*{name.split(".")[1] for name in sys.modules if name.startswith("jaxcrm.")})
import jaxcrm.plotting
jax.config.update("jax_num_cpu_devices", 3)  # raises once a back end has started
assert not {"matplotlib", "pandas", "polars", "pyarrow", "sklearn"} & {*sys.modules}
assert host() == before and not jax.config.jax_enable_x64 and "jaxcrm._released" not in sys.modules
"""
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "sampling" in loaded and all(map(in_engine, loaded))


@pytest.mark.slow
def test_a_lost_unstable_name_breaks_only_its_feature():
    script = """
import sys, jax, numpyro, numpyro.distributions.batch_util, equinox.internal, pytest
del equinox.internal.unvmap_any, numpyro.distributions.batch_util.promote_batch_shape
del numpyro.infer.hmc_gibbs.HMCGibbsState, numpyro.ops.provenance.eval_provenance
for name in ("numpyro.infer.gibbs", "jax.experimental.multihost_utils"):
    sys.modules[name] = None
import jaxcrm as crm, jaxcrm.cli
crm.distributions.DirichletProcess(1.0, 5).sample(jax.random.key(0))
kernel = crm.distributions.SlotGibbs(numpyro.infer.NUTS(lambda: None))
with pytest.raises(ImportError, match="needs numpyro.infer.gibbs"):
    kernel.init(jax.random.key(0), 1, None, (), {})
"""
    subprocess.run([sys.executable, "-c", script], check=True)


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
