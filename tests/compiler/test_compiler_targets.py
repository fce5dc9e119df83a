"""Real kernels compile for processors that the tests do not run on. Their code is read here, not run."""

import functools
import re
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from symbols import undefined

import jaxsens as js
from jaxsens.compiler import Unsupported, libraries, machine, translate
from jaxsens.engine.lanes import trace
from jaxsens.engine.schemes import ReplicationScheme
from jaxsens.estimators.catalogue import METHODS
from jaxsens.estimators.estimator import Estimator
from jaxsens.planning.binding import bind
from jaxsens.runs.launcher import Launcher
from jaxsens.runs.replication import Replication, Task
from jaxsens.runs.session import Options, Session

CONFIGS = Path(__file__).parents[2] / "configs"
LANES = 8
ARM = {
    "linux": ("aarch64-unknown-linux-gnu", "generic", ""),
    "apple": ("arm64-apple-darwin", "apple-m1", ""),
}
WINDOWS = ("x86_64-pc-windows-msvc-elf", "haswell", "")  # llvmlite adds the ending there
KERNELS = ["mg1 ipa", "dimerisation lr", "barrier spa", "intrinsics"]
MEMORY = {"memcpy", "memset", "bzero"}
# Masks and values of instructions, from Arm's encodings.
VECTOR_FLOAT_ADD, VECTOR_INTEGER_ADD = (0xFFA0FC00, 0x4E20D400), (0xFF20FC00, 0x4E208400)
WRITE_FPCR = (0xFFFFFFE0, 0xD51B4400)


def simulator(config, method):
    bound_study, vector = bind(*js.load(CONFIGS / f"{config}.toml"))
    estimator = Estimator.of(METHODS[method](), bound_study, range(len(vector)))
    scheme = estimator.cycles if isinstance(bound_study.study.horizon, js.SteadyState) else ReplicationScheme()
    inputs = Launcher(estimator, Session(Options()), [vector]).inputs(Replication(scheme, 1, 1000), Task(0, 10**6))
    return estimator.simulator(scheme, False), inputs


def intrinsics(table):
    """The operations for which LLVM may call a library of its own accord."""
    own = table[jax.lax.axis_index("lanes")]
    functions = jnp.floor, jnp.ceil, jnp.round, jax.lax.round, jnp.sqrt, jnp.exp, jnp.sin, jax.lax.erfc, jax.lax.lgamma
    whole = own.astype(jnp.int64)
    total = jax.lax.clz(whole) + jax.lax.population_count(whole) + 1000 // whole + own % 3
    total += sum(function(x) for function in functions for x in (own, own.astype(jnp.float32)))
    return jax.lax.psum(total, "lanes")


@functools.cache
def translation(kernel):
    with jax.enable_x64(), mock.patch.object(machine, "has_flag_registers", lambda: False):
        function, inputs = (intrinsics, np.ones(20)) if kernel == "intrinsics" else simulator(*kernel.split())
        return translate(trace(function, inputs, LANES)[0], LANES)


def object_code(kernel, processor):
    machine.llvm().initialize_all_targets()
    machine.llvm().initialize_all_asmprinters()
    return machine.object_code(translation(kernel).text, processor)


def count(instruction, code):
    sections = machine.llvm().ObjectFileRef.from_data(code).sections()
    words = np.frombuffer(b"".join(section.data() for section in sections if section.is_text()), "<u4")
    return np.count_nonzero(words & instruction[0] == instruction[1])


@pytest.mark.slow
@pytest.mark.parametrize("system", ARM)
@pytest.mark.parametrize("kernel", KERNELS)
def test_arm_code_is_vectorised_and_calls_only_what_the_loader_is_given(kernel, system):
    code, own = object_code(kernel, ARM[system]), translation(kernel)
    assert not re.search(r"llvm\.x86|\basm\b", own.text)
    assert undefined(code) - MEMORY == set(own.calls)
    assert count(VECTOR_FLOAT_ADD, code) >= 4 and count(VECTOR_INTEGER_ADD, code) >= 4
    assert count(WRITE_FPCR, code) == 2  # to flush tiny numbers, and to restore the setting


@pytest.mark.parametrize("kernel", KERNELS)
def test_windows_code_needs_only_the_systems_stack_probe_besides(kernel):
    assert undefined(object_code(kernel, WINDOWS)) - MEMORY - {"__chkstk"} == set(translation(kernel).calls)


def test_a_missing_c_runtime_on_windows_leaves_the_work_to_xla(monkeypatch):
    load = mock.Mock(side_effect=FileNotFoundError)
    monkeypatch.setattr(libraries, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(libraries, "ctypes", SimpleNamespace(CDLL=load))
    with pytest.raises(Unsupported, match="sin was not found"):
        libraries.address("sin")
    load.assert_called_once_with("ucrtbase")
