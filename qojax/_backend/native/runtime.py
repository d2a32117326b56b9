"""Compile a jaxpr with LLVM, keep its code for as long as it is needed, and call it."""

import ctypes
import functools
import hashlib
import importlib.resources
import os
import threading
import weakref
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import llvmlite.binding as llvm
import numpy as np
from jax import Array

from .emit import VECTOR_BYTES, emit
from .expand import expand
from .graph import Unsupported
from .scalars import real_dtype

_TARGET = "qojax_solve"


class _Entry(ctypes.Structure):
    """A link in the list that the handler searches. Links are never removed."""

    _names = "next", "key", "code", "blocks", "threads", "scratch", "calls"
    _fields_ = [(name, ctypes.c_int64) for name in _names]


_lock = threading.Lock()
_entries: dict[int, _Entry] = {}
_engines: dict[int, Any] = {}  # each owns the memory of one program's code
_programs: weakref.WeakValueDictionary[int, "Program"] = weakref.WeakValueDictionary()


class Program:
    """Machine code, which may be freed once nothing refers to this object."""

    def __init__(self, key: int, results: list) -> None:
        self.key, self.results = key, results

    def __call__(self, *operands: Array) -> list[Array]:
        entry = _entries[self.key]
        scratch = jax.ShapeDtypeStruct((entry.threads * entry.scratch,), np.uint8)
        call = jax.ffi.ffi_call(_TARGET, [scratch, *self.results])
        return list(call(*operands, key=np.int64(self.key))[1:])


def lanes_for(members: int, operands: Sequence) -> int:
    """Return how many members to solve at once. Two vectors hide each other's latency."""
    own = [
        real_dtype(x.dtype).itemsize
        for x in operands
        if real_dtype(x.dtype).kind == "f" and x.shape
    ]
    capacity = VECTOR_BYTES * (2 if llvm.get_host_cpu_features().get("avx512f") else 1)
    return min(capacity // max(own, default=8), 1 << max(members - 1, 0).bit_length())


def call(jaxpr: Any, operands: Sequence, batched: Sequence[bool], lanes: int, target: Any) -> list:
    """Evaluate a jaxpr for each member. Raise `Unsupported` if XLA has to."""
    members = next((len(x) for x, flag in zip(operands, batched, strict=True) if flag), 0)
    operands, batched = [*jaxpr.consts, *operands], [False] * len(jaxpr.consts) + [*batched]
    halves = [(x.real, x.imag) if jnp.iscomplexobj(x) else (x,) for x in operands]
    flags = [flag for flag, own in zip(batched, halves, strict=True) for _ in own]
    target.keep(program := _compiled(jaxpr, flags, members, lanes, target.devices))
    rest = iter(program(*(x for own in halves for x in own)))
    kinds = [x.dtype.kind for x in jaxpr.out_avals]
    return [jax.lax.complex(next(rest), next(rest)) if x == "c" else next(rest) for x in kinds]


def _compiled(
    jaxpr: Any, batched: Sequence[bool], members: int, lanes: int, devices: int
) -> Program:
    """Compile the jaxpr, or reuse the machine code of an equal one. `members` is 0 if unbatched."""
    results = [
        jax.ShapeDtypeStruct((members,) * bool(members) + x.shape, real_dtype(x.dtype))
        for x in jaxpr.out_avals
        for _ in range(1 + (x.dtype.kind == "c"))
    ]
    if os.name != "posix" or jaxpr.effects:
        raise Unsupported("side effects, or a system without POSIX threads")
    homes = {("in", place) for place, flag in enumerate(batched) if flag}
    homes |= {("out", place) for place in range(len(results)) if members}
    code, blocks = (
        emit(expand(jaxpr, lanes > 1), homes, members, lanes),
        -(-max(members, 1) // lanes),
    )
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = min(max((cores or 1) // devices, 1), blocks)
    # The key stands in XLA's program, so JAX's persistent cache can tell programs apart.
    digest = hashlib.sha256(f"{blocks} {threads} {code}".encode()).digest()
    key = int.from_bytes(digest[:7])
    with _lock:
        program = _programs.setdefault(key, Program(key, results))
        _free_unused_code()
        if key not in _entries:
            head = ctypes.c_int64.from_address(_handler().get_global_value_address("programs"))
            _entries[key] = _Entry(head.value, key, 0, blocks, threads, code.scratch + 128, 0)
            head.value = ctypes.addressof(_entries[key])
        if key not in _engines:
            _engines[key] = _engine(code.hot, code.cold)
        _entries[key].code = _engines[key].get_function_address("solve")
    return program


def _free_unused_code() -> None:
    """Free unreferenced code, but only when JAX is idle: a queued call may still need it."""
    unused = [key for key in _engines if key not in _programs]
    if unused and all(x.is_ready() for x in jax.live_arrays() if not x.is_deleted()):
        for key in unused:
            _entries[key].code = 0
            if not _entries[key].calls:
                del _engines[key]


def _engine(hot: str, cold: str) -> Any:
    def parsed(text: str, level: int) -> tuple:
        cpu = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
        machine = llvm.Target.from_default_triple().create_target_machine(*cpu, opt=level, jit=True)
        # A context holds its types and constants for life, so each module has its own.
        return llvm.parse_assembly(text, llvm.create_context()), machine

    engine, (module, machine) = llvm.create_mcjit_compiler(*parsed(hot, 1)), parsed(cold, 0)
    engine.add_object_file(llvm.ObjectFileRef.from_data(machine.emit_object(module)))
    engine.finalize_object()
    return engine


@functools.cache
def _handler() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    source = importlib.resources.files("qojax._backend.native").joinpath("handler.ll")
    engine = _engine(source.read_text(encoding="utf-8"), "")
    # Never freed, since signals may reach its code until the process ends.
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(engine))
    address = engine.get_function_address("handler")
    jax.ffi.register_ffi_target(_TARGET, jax.ffi.pycapsule(ctypes.CFUNCTYPE(None)(address)))
    return engine
