"""From LLVM's intermediate language to a function in this process's memory."""

import ctypes
import functools
import hashlib
import threading
import weakref
from collections.abc import Sequence
from types import ModuleType
from typing import Any

from jaxsens.compiler import cache, libraries
from jaxsens.compiler.limits import Unsupported

# Like XLA, the function takes numbers too small for full precision as zero, and restores the setting afterwards.
_FLUSHING = {
    "x86_64": """
        %saved = alloca i32
        %wanted = alloca i32
        %saved.at = bitcast i32* %saved to i8*
        %wanted.at = bitcast i32* %wanted to i8*
        call void @llvm.x86.sse.stmxcsr(i8* %saved.at)
        %old = load i32, i32* %saved
        %new = or i32 %old, 32832
        store i32 %new, i32* %wanted
        call void @llvm.x86.sse.ldmxcsr(i8* %wanted.at)
        call void @body(i8** %slots)
        call void @llvm.x86.sse.ldmxcsr(i8* %saved.at)
        ret void
        }
        declare void @llvm.x86.sse.stmxcsr(i8*)
        declare void @llvm.x86.sse.ldmxcsr(i8*)
    """,
    "aarch64": """
        %old = call i64 @llvm.aarch64.get.fpcr()
        %new = or i64 %old, 16777216
        call void @llvm.aarch64.set.fpcr(i64 %new)
        call void @body(i8** %slots)
        call void @llvm.aarch64.set.fpcr(i64 %old)
        ret void
        }
        declare i64 @llvm.aarch64.get.fpcr()
        declare void @llvm.aarch64.set.fpcr(i64)
    """,
}
_loaded: weakref.WeakValueDictionary[str, "Function"] = weakref.WeakValueDictionary()
_starting = threading.Lock()


@functools.cache
def llvm() -> ModuleType:
    try:
        from llvmlite import binding

        with _starting:
            if binding.llvm_version_info < (20,):  # later versions start by themselves, and refuse to be asked
                binding.initialize()
            binding.initialize_native_target()
            binding.initialize_native_asmprinter()
            binding.check_jit_execution()
    except (ImportError, OSError, RuntimeError) as error:
        raise Unsupported(f"llvmlite does not work here ({str(error).splitlines()[0]})") from error
    return binding


@functools.cache
def host() -> tuple[str, str, str]:
    """This processor's triple, name and features."""
    try:
        features = llvm().get_host_cpu_features().flatten()
    except RuntimeError:  # some systems do not say; the name implies most
        features = ""
    return llvm().get_process_triple(), llvm().get_host_cpu_name(), features


def has_flag_registers() -> bool:
    return "+avx512vl" in host()[2]


def lanes() -> int:
    """How many paths run side by side. More would not fit the registers, and would wait longer for the slowest."""
    try:
        return 16 if has_flag_registers() else 8  # AVX-512 has twice as many, and twice as wide
    except Unsupported:
        return 8


def _target(triple: str, cpu: str, features: str) -> Any:
    relocation = "static" if triple.startswith("x86") else "default"
    return llvm().Target.from_triple(triple).create_target_machine(cpu, features, 1, relocation, "jitdefault", jit=True)


def object_code(text: str, processor: tuple[str, str, str]) -> bytes:
    family = processor[0].partition("-")[0].replace("arm64", "aarch64")
    if family not in _FLUSHING:
        raise Unsupported(f"it does not know the processor {family}")
    target, context = _target(*processor), llvm().create_context()
    try:
        with llvm().parse_assembly(f"{text}define void @run(i8** %slots) {{{_FLUSHING[family]}", context) as module:
            module.triple, module.data_layout = processor[0], str(target.target_data)
            module.verify()
            return target.emit_object(module)
    except RuntimeError as error:
        raise Unsupported(f"LLVM refused its code ({' '.join(str(error).split())[:200]})") from error


class Function:
    """Machine code, which stays in memory for as long as this does. Calling it releases Python's lock."""

    def __init__(self, code: bytes) -> None:
        self._engine = llvm().create_mcjit_compiler(llvm().parse_assembly(""), _target(*host()))
        self._engine.add_object_file(llvm().ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        self.call = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(self._engine.get_function_address("run"))


def load(text: str, calls: Sequence[str]) -> Function:
    """The function for this text: from memory, from the disk, or compiled now."""
    key = hashlib.sha256(repr((llvm().llvm_version_info, host(), _FLUSHING, text)).encode()).hexdigest()
    if (function := _loaded.get(key)) is None:
        for name in calls:
            llvm().add_symbol(name, libraries.address(name.removeprefix("jaxsens.")))
        if (code := cache.read(key)) is None:
            cache.write(key, code := object_code(text, host()))
        _loaded[key] = function = Function(code)
    return function
