import os
import subprocess
import sys

import jax
import matplotlib
import pytest
from hypothesis import settings

# Most of the suite's time is compilation, which these flags halve. XLA aborts on a flag that it
# does not know, so another process tries them first. Two of the examples run without them.
FAST_COMPILATION = {
    "XLA_FLAGS": "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1"
}
if "XLA_FLAGS" not in os.environ:
    probe = [sys.executable, "-c", "import jax; jax.devices()"]
    if subprocess.run(probe, env=os.environ | FAST_COMPILATION, check=False).returncode == 0:
        os.environ.update(FAST_COMPILATION)

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_rank_promotion", "raise")
matplotlib.use("Agg")
settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param
