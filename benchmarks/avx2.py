"""Chains with only AVX2: both compilers are told that this CPU has no more. It needs a process of its own."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator

from benchmarks import chains, ratios
from benchmarks.ratios import Ratio
from jaxsens.compiler import machine

_CPU, _WIDER = "x86-64-v3", ("avx512", "avx10", "evex", "gfni", "vnni")


def only_avx2() -> Iterator[Ratio]:
    if "+avx2" not in machine.host()[2]:
        return
    narrow = os.environ | {"NUMBA_CPU_NAME": _CPU, "NUMBA_CPU_FEATURES": ""}
    last = subprocess.check_output([sys.executable, "-m", __name__], env=narrow, text=True).splitlines()[-1]
    for what, measured in json.loads(last).items():
        yield Ratio(f"With only AVX2: {what}", measured, 0.9, 1.3)


if __name__ == "__main__":
    triple, _, features = machine.host()
    kept = ["-" + x[1:] if any(wide in x for wide in _WIDER) else x for x in features.split(",")]
    machine.host = lambda: (triple, _CPU, ",".join(kept))
    measured = [*ratios.chain(), *chains.reaction_networks()]
    print(json.dumps({ratio.what: ratio.measured for ratio in measured if "Numba" in ratio.what}))
