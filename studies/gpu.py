"""Compile a simulator of every method for an H100, on a machine that need have no GPU. Nothing is run or timed.

It fails if one needs more memory than its budget, or more launches or round trips to the host for a step than its case
allows.
"""

import os

os.environ |= {"JAX_PLATFORMS": "cpu", "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1"}  # that check asks for a driver

import sys

import jax
import numpy as np
from jax.experimental import topologies

from jaxsens.engine.hardware import Hardware
from jaxsens.engine.lanes import vectorised
from jaxsens.engine.scan import block_length
from jaxsens.unstable import memory_needed
from studies.kernels import CASES, Kernel
from studies.launches import Module

# The card's specifications, under XLA's names.
H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 84_929_347_584,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "shared_memory_per_core": 228 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 9 }",
}
# The whole card, of which JAX takes three quarters; and a slice so small that memory decides the width.
SIZES = {"80 GB": 3 * H100["device_memory_size"] // 4, "1 GB": 2**30}


def card() -> jax.Device:
    facts = " ".join(f"{name}: {value}" for name, value in H100.items())
    versions = "dnn_version_info { major: 9 minor: 7 } runtime_version { major: 12 minor: 9 }"
    config = f'platform_name: "CUDA" device_description_str: "H100" gpu_device_info {{ {facts} }} {versions}'
    return topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=config).devices[0]


def compiled(kernel: Kernel, device: jax.Device) -> jax.stages.Compiled:
    there = jax.NamedSharding(jax.sharding.Mesh([device], ["card"]), jax.P())
    with jax.enable_x64():
        shapes = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(np.shape(x), np.result_type(x), sharding=there), kernel.inputs
        )
        return jax.jit(vectorised(kernel.simulator, kernel.width, device.platform)).lower(shapes).compile()


def main() -> int:
    device, failed = card(), []
    print(f"JAX {jax.__version__}\n")
    sizes = " | ".join(f"Lanes in {size} | Of its budget" for size in SIZES)
    print(f"| Study | Method | Launches (bound) | Round trips (bound) | {sizes} |\n|---|---|" + "---:|" * 6)
    for name, case in CASES.items():
        if sys.argv[1:] and not any(word in f"{name} {case.method}" for word in sys.argv[1:]):
            continue
        by_width, cells, shares = {}, [], []
        for memory in SIZES.values():
            kernel = case.on(hardware := Hardware("gpu", "H100", memory))
            if kernel.width not in by_width:
                by_width[kernel.width] = compiled(kernel, device)
            shares.append(memory_needed(by_width[kernel.width]) / hardware.budget)
            cells += [f"{kernel.width:,}", f"{shares[-1]:.1%}"]
        steps = block_length(kernel.simulator.spec)
        launches, trips = np.max([Module(own.as_text()).of_a_block() for own in by_width.values()], 0) / steps
        row = [name, case.method, f"{launches:.1f} ({case.launches})", f"{trips:.2f} ({case.trips:g})", *cells]
        print(f"| {' | '.join(row)} |", flush=True)
        failed += [name] * bool(max(shares) > 1 or not 0 < launches <= case.launches or trips > case.trips)
    print(f"\nPast a bound: {'; '.join(failed) or 'none'}.")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
