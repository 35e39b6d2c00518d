"""What a pass would launch on an H100, found by compiling for one: `make bench-h100`.

Nothing runs, so there are counts and bytes, and no times. It needs JAX's CUDA packages, but no GPU.
"""

import collections
import importlib.util
import os
import re
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import topologies

import jaxqn
from bench.common import row, table, target
from bench.problems import fits, peers, workloads

H100 = """
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
gpu_device_info {
  cuda_compute_capability { major: 9 }
  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
  device_memory_size: 80000000000  memory_bandwidth: 3350000000000  l2_cache_size: 52428800
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448  shared_memory_per_core: 233472
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
}
"""
NO_LAUNCH = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all", "opt-barrier")
TARGETS = {"auto": 20, "ms_lbfgs": 100, "weighted_secant": 150, "least_squares_batch": 30}


class Module:
    """The text of a compiled program, as instructions by computation."""

    def __init__(self, text: str) -> None:
        self.code: dict[str, list[tuple[str, str]]] = {}
        for line in text.splitlines():
            if header := re.match(r"(ENTRY )?%?([\w.-]+) \(.*\{$", line):
                current = self.code["main" if header[1] else header[2]] = []
            elif instruction := re.match(r"\s+(?:ROOT )?\S+ = .*? ([a-z][a-z-]*)\(", line):
                current.append((instruction[1], line))

    @staticmethod
    def called(line: str) -> list[str]:
        fields = re.findall(r"(?:body|condition|to_apply)=%?([\w.-]+)|branch_computations=\{(.*?)\}", line)
        return [name for one, many in fields for name in re.findall(r"[\w.-]+", one or many)]

    def count(self, name: str) -> collections.Counter:
        """Count what one run of a computation does. An inner loop counts once, or in `trips` by its fixed length."""
        total = collections.Counter()
        for operation, line in self.code[name]:
            if operation in ("while", "conditional", "call"):
                fixed = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                total["host reads"] += operation != "call" and not fixed
                for inner in re.findall(r"body=%?([\w.-]+)", line) if fixed else self.called(line):
                    counts = self.count(inner)
                    counts["trips"] *= int(fixed[1]) if fixed else 1
                    total += counts
            elif operation not in NO_LAUNCH and not operation.endswith("-done"):
                total.update(["launches", "trips"])
                total["factorizations"] += bool(
                    re.search(r'custom_call_target="[^"]*(solver|triangular|cholesky)', line)
                )
        return total

    def loops(self, name: str = "main") -> list[tuple[str, str]]:
        """Return each loop's line and its body, outermost first."""
        lines = [line for operation, line in self.code[name] if operation in ("while", "call", "conditional")]
        here = [(line, body) for line in lines for body in re.findall(r"body=%?([\w.-]+)", line)]
        return here + [loop for line in lines for inner in self.called(line) for loop in self.loops(inner)]


def _measure(function: Any, inputs: Any, ours: bool) -> tuple[Any, ...]:
    (device,) = topologies.get_topology_desc(platform="cuda", target_config=H100, topology="1x1x1").devices
    where = jax.sharding.SingleDeviceSharding(device)
    compiled = (
        jax.jit(function).lower(*(jax.ShapeDtypeStruct(v.shape, np.float32, sharding=where) for v in inputs)).compile()
    )
    module = Module(compiled.as_text())
    # Our pass is the body of the loop of eight. A peer's step is the body of its outermost loop, whose test is read.
    bodies = [body for line, body in module.loops() if not ours or '"known_trip_count":{"n":"8"' in line]
    counts = max(map(module.count, bodies), key=lambda counts: counts["launches"])
    reads = counts["host reads"] + (1 / 8 if ours else 1)
    return (
        counts["launches"],
        counts["trips"],
        reads,
        counts["factorizations"],
        compiled.memory_analysis().temp_size_in_bytes / 1e6,
    )


def main() -> None:
    toolkit = Path(importlib.util.find_spec("nvidia").submodule_search_locations[0]) / "cu13"
    os.environ |= {"XLA_FLAGS": f"--xla_gpu_autotune_level=0 --xla_gpu_cuda_data_dir={toolkit}"}
    jax.config.update("jax_platforms", "cpu")
    w, launches = workloads.path(), {}
    inputs = (w.x0, *w.args)
    table(
        "`path` in float32, and `peak` for least squares, compiled for an H100",
        "solver",
        "launches",
        "with fixed loops unrolled",
        "host reads",
        "factorizations",
        "MB of temporaries",
    )

    def measure(name, solve, inputs):
        counts = _measure(solve, inputs, ours=True)
        launches[name] = counts[1]
        row(name, *counts)

    for name in ("auto", "lbfgs", "ms_lbfgs", "ms_bfgs", "almost_multisecant", "weighted_secant"):

        def solve(x0, *args, name=name):
            return jaxqn.minimize_batch(w.fun, x0, args, in_axes=w.in_axes, method=name, gtol=1e-4).x

        measure(name, solve, inputs)
    measure("auto, default gtol", lambda x0, *args: jaxqn.minimize_batch(w.fun, x0, args, in_axes=w.in_axes).x, inputs)
    peak = fits.peak(count=1000)
    measure(
        "least_squares_batch", lambda x0, y: jaxqn.least_squares_batch(peak.residual, x0, y).x, (peak.x0, peak.data)
    )
    for peer in ("Optimistix L-BFGS", "optax L-BFGS", "JAXopt L-BFGS"):
        row(peer, *_measure(peers.batched(w, peer, "vmap"), inputs, ours=False))
    for name, most in TARGETS.items():
        target(f"launches a pass, with every trip, {name}", launches[name], most=most)


if __name__ == "__main__":
    main()
