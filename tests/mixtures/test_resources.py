"""A long or large fit keeps to its memory, and stops when it is asked to."""

import re
import signal
import subprocess
import sys
import time
import tracemalloc

import jax
import numpy as np
import pytest

from jaxcrm import mixtures
from jaxcrm.numerics import matrices

from ..support import KEY, extra, judged, single_precision, slow

pytestmark = [single_precision, pytest.mark.usefixtures("bits")]
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it needs limits and signals")

PREAMBLE = """
import jax, numpy as np
from jaxcrm import mixtures
key, rng = jax.random.key(0), np.random.default_rng(0)
"""


def under_4_gb(script):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_AS, (4 * 2**30,) * 2)"
    command = [sys.executable, "-c", limit + PREAMBLE + script]
    return subprocess.run(command, capture_output=True, text=True, timeout=1500)


@on_linux
@pytest.mark.exhaustive
@pytest.mark.parametrize("family", ["Gaussian", "DiagonalGaussian"])
def test_200_000_rows_of_100_columns(family):
    result = under_4_gb(
        "y = rng.normal(size=(200_000, 100))\n"
        f"print(mixtures.fit(key, y, None, mixtures.{family}(), draws=2, warmup=1).clusters.shape)"
    )
    assert result.stdout == "(4, 2)\n", result.stderr


@on_linux
@pytest.mark.slow
def test_a_refusal_sees_the_limit_on_memory():
    result = under_4_gb("mixtures.fit(key, rng.normal(size=200_000), chains=100)")
    assert re.search(r"ValueError.*device has [34] GiB. Use fewer chains", result.stderr)


@pytest.mark.slow
def test_a_diagonal_family_builds_no_square_matrix():
    y = np.random.default_rng(0).normal(size=(30, 77))
    state = mixtures.start(KEY, y, None, mixtures.DiagonalGaussian(), level=8)
    program = jax.jit(mixtures.sweep).lower(KEY, state).as_text()
    assert "30x77" in program and "77x77" not in program


@pytest.mark.slow
def test_warm_up_is_not_kept():
    y, components = (
        np.random.default_rng(0).normal(size=(100, 20)),
        mixtures.Gaussian(0, 1, 100, 80),
    )

    def peak(warmup):
        tracemalloc.start()
        try:
            judged(mixtures.fit, KEY, y, None, components, draws=100, warmup=warmup, progress=False)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(0)  # it compiles
    assert peak(1000) < 1.5 * peak(200)


@on_linux
@pytest.mark.parametrize("shape", [slow((5000, 30)), extra((50_000, 1))])
def test_ctrl_c_stops_a_fit(shape):
    script = PREAMBLE + "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    script += f"mixtures.fit(key, rng.normal(size={shape}), warmup=10**8)"
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.PIPE) as child:
        try:
            shown = b""
            while b"level=" not in shown and (more := child.stderr.read1()):
                shown += more
            time.sleep(0.3)
            child.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in child.communicate(timeout=60)[1]
        finally:
            child.kill()


@pytest.mark.parametrize("size", [13, 70])
def test_lapack_gets_no_batch_that_it_would_hand_to_other_threads(size):
    """Two chains that do so at once can wait for each other for ever."""
    roots = np.random.default_rng(0).normal(size=(7, 25, size, 2 * size))
    squares, factor = roots @ roots.mT, jax.jit(jax.vmap(matrices.inverse_factor))
    np.testing.assert_allclose(
        factor(squares), np.linalg.inv(np.linalg.cholesky(squares)), atol=1e-5
    )
    text = factor.trace(squares).lower(lowering_platforms=("cpu",)).as_text()
    calls = re.findall(r"@lapack_\w+.* : \(tensor<([\dx]+)xf32>", text)
    batches = [np.prod([int(n) for n in shape.split("x")]) // size**2 for shape in calls]
    assert batches and all(
        count == 1 or count * size**3 < matrices.HANDED_OVER for count in batches
    )
