"""What a device is like, and how many lanes XLA should give a tile on it. No answer depends on that width."""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxsens.errors import InputError, unknown_name
from jaxsens.stats.groups import GROUPS
from jaxsens.unstable import runtime_version

NARROWEST, _WIDEST, _WIDER = 2**11, 2**17, 8  # on an accelerator
_FILLS = 3  # a wider tile costs a compilation and idle lanes, so it must be filled so many times


def find_devices(name: str | None) -> list[jax.Device]:
    """The local devices for "cpu", "gpu" or "tpu", or one of them for "gpu:1". None means JAX's default kind."""
    if name in (None, "auto"):
        return jax.local_devices()
    platform, _, number = str(name).partition(":")
    if platform not in ("cpu", "gpu", "cuda", "tpu"):
        raise unknown_name("device", platform, ["auto", "cpu", "gpu", "tpu"])
    try:
        devices = jax.local_devices(backend=platform)
    except RuntimeError as error:
        remedy = "Install jaxsens[cuda13] or jaxsens[cuda12] for an NVIDIA GPU, or choose the device cpu."
        raise InputError(f"device {name!r}: JAX finds no {platform} here. {remedy}") from error
    if number and not (number.isdecimal() and int(number) < len(devices)):
        raise InputError(f"device {name!r}: the {platform} devices here are numbered 0 to {len(devices) - 1}.")
    return [devices[int(number)]] if number else devices


class Hardware(NamedTuple):
    """A description of a device. It is plain data, so that a worker on another machine can send it."""

    platform: str
    kind: str
    memory: int  # bytes
    compiles_for: str = "cpu"  # the platform as `jax.export` names it, such as "cuda"

    @classmethod
    def of(cls, device: jax.Device) -> "Hardware":
        memory = (device.memory_stats() or {}).get("bytes_limit", 2**32)
        exports_to = "rocm" if "rocm" in runtime_version(device).lower() else device.platform.replace("gpu", "cuda")
        return cls(device.platform, device.device_kind, memory, exports_to)

    @property
    def is_cpu(self) -> bool:
        return self.platform == "cpu"

    @property
    def budget(self) -> int:
        """The bytes that a tile may use: a core's cache, or a share of an accelerator's memory."""
        return 2**21 if self.is_cpu else self.memory // 8

    def widest(self, numbers_per_lane: float, level: bool) -> int:
        """The widest tile that fits the budget, as a power of two.

        Lanes that are `level` end together, so more of them make no tile wait longer.
        """
        least, most = (32, 2 * GROUPS if level else GROUPS) if self.is_cpu else (32, _WIDEST)
        return int(np.clip(2 ** math.floor(math.log2(self.budget / (8 * max(numbers_per_lane, 1)))), least, most))


def filled_by(lanes: int) -> int:
    """An accelerator's width for a round of so many lanes. Pilots and short runs all share the narrowest."""
    width = NARROWEST
    while width < _WIDEST and lanes >= _FILLS * _WIDER * width:
        width *= _WIDER
    return width
