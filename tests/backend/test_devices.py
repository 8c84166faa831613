"""Several devices, several processes, and lowering for CUDA."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax import export

import jaxcrm as crm
from jaxcrm.backend.devices import group_limit

from ..meshes import OTHERS, USES
from ..support import KEY, cases, extra
from ..table import TABLE

WORKER = """
import json, sys, jax
likelihood, port, rank = sys.argv[1:]
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4 if port == "none" else 1)
if port != "none":
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, int(rank), coordinator_bind_address=address,
        cluster_detection_method="deactivate", initialization_timeout=120,
    )
import jaxcrm as crm

def estimate(mass):
    series = crm.Bondesson(crm.GammaProcess(mass, 2))
    mesh = jax.make_mesh((2, jax.device_count() // 2), ("a", "b"))
    return crm.estimate_bound(
        jax.random.key(0), series, getattr(crm, likelihood)(), 5, 20, draws=10_000, mesh=mesh
    )

with_gradient = jax.value_and_grad(lambda mass: estimate(mass).value)
result = with_gradient(1.0) if port == "none" else estimate(1.0)
print(json.dumps([jax.device_count(), *map(float, result)]))
"""


def start(*arguments, program=("-c", WORKER)):
    environment = {**os.environ, "JAX_PLATFORMS": "cpu", "GLOO_SOCKET_IFNAME": "lo"}
    command, root = [sys.executable, *program, *map(str, arguments)], Path(__file__).parents[2]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment, cwd=root)


def finish(workers, read=json.loads):
    try:
        outputs = [worker.communicate(timeout=900)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert [worker.returncode for worker in workers] == [0] * len(workers)
    return [read(output.splitlines()[-1]) for output in outputs]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def on_one_device(likelihood, mass=1.0):
    series = crm.Bondesson(crm.GammaProcess(mass, 2))
    return crm.estimate_bound(KEY, series, getattr(crm, likelihood)(), 5, 20, draws=10_000)


@pytest.mark.parametrize("likelihood", [extra("Poisson"), extra("Categorical")])
def test_four_devices_give_the_same_estimate_and_gradient(likelihood):
    (result,) = finish([start(likelihood, "none", 0)])
    alone = jax.value_and_grad(lambda mass: on_one_device(likelihood, mass).value)(1.0)
    np.testing.assert_allclose(result, [4, *alone], rtol=1e-10)


@pytest.mark.slow
def test_two_processes_give_the_same_estimate():
    port = free_port()
    for result in finish([start("Poisson", port, rank) for rank in (0, 1)]):
        np.testing.assert_allclose(result, [2, *on_one_device("Poisson")], rtol=1e-10)


MESHES = ("-m", "tests.meshes")


@pytest.mark.parametrize(
    "name", cases([*USES, *OTHERS], [], ["shared", "factors", "default device"])
)
def test_a_callers_mesh(name):
    assert finish([start(name, program=MESHES)], str) == [name]


@pytest.mark.exhaustive
def test_two_processes_fit_a_mixture():
    address = f"127.0.0.1:{free_port()}"
    assert (
        finish([start(address, rank, "fit", program=MESHES) for rank in (0, 1)], str) == ["fit"] * 2
    )


@pytest.mark.parametrize("name", cases(list(TABLE), [], ["gamma-InverseLevy"]))
def test_lowering_for_cuda(name):
    representation = TABLE[name].representation()
    options = {"capacity": 400} if representation._has_capacity else {}
    likelihoods = [crm.Poisson()] + [crm.Categorical()] * ("mapped" not in name)

    def everything(key, own):
        results = [crm.sample(key, own, 100, 10_000, **options).log_weights]
        for likelihood in likelihoods:
            results += [crm.bound(own, likelihood, 5, 20)]
            results += crm.estimate_bound(key, own, likelihood, 5, 20, draws=1e6)
        return results, crm.miss_probability(key, own, crm.Poisson(), 5, 20, draws=1e6)

    lowered = export.export(jax.jit(everything), platforms=["cuda"])(KEY, representation)
    assert lowered.platforms == ("cuda",)
    assert "callback" not in lowered.mlir_module()


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("0::/job/7/step", "job/7/memory.max"),
        ("4:memory:/job/7", "memory/job/memory.limit_in_bytes"),
    ],
)
def test_a_limit_on_a_nested_control_group_is_seen(line, name, tmp_path):
    files = {
        "proc/self/cgroup": line,
        f"sys/fs/cgroup/{name}": "1000",
        "sys/fs/cgroup/memory.max": "max",
    }
    for path, text in files.items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(text + "\n")
    assert group_limit(tmp_path) == 1000
