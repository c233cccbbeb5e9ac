"""This CPU, as llvmlite knows it: from the text of LLVM's IR to code in memory."""

import ctypes
import ctypes.util
import re
import sys
import threading
from functools import cache

from . import Unsupported

_LOCK = threading.Lock()


class Target:
    """All code goes into one engine, and stays there: XLA keeps the address of a handler for good."""

    def __init__(self) -> None:
        try:
            from llvmlite import binding as llvm
        except (ImportError, OSError) as error:
            raise Unsupported(f"a platform where llvmlite does not load ({error})") from None
        if ctypes.sizeof(ctypes.c_void_p) != 8 or sys.byteorder != "little":
            raise Unsupported("a CPU that is not 64-bit and little-endian")
        if llvm.llvm_version_info[0] < 15:  # It was seen to pick the wrong lanes in a select on widened flags.
            raise Unsupported("an llvmlite before 0.44")
        if llvm.llvm_version_info[0] < 20:  # Later ones do this by themselves, and refuse to be asked.
            llvm.initialize()
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        try:
            features = llvm.get_host_cpu_features()
        except RuntimeError:
            features = llvm.FeatureMap()
        self.vector_bytes = 64 if features.get("avx512f") else 32 if features.get("avx") else 16
        self.registers = 32 if features.get("avx512f") else 16
        """Those for vectors, or fewer."""
        target = llvm.Target.from_triple(llvm.get_process_triple())
        options = {"cpu": llvm.get_host_cpu_name(), "features": features.flatten(), "codemodel": "jitdefault"}
        self.description = f"{target.triple} {options}"
        relocation = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
        self._machine, owned = (
            target.create_target_machine(**options, opt=1, reloc=relocation, jit=True) for _ in "ab"
        )
        self._llvm, self._engine = llvm, llvm.create_mcjit_compiler(llvm.parse_assembly(""), owned)
        self._addresses: dict[str, int] = {}

    def address(self, name: str, text: str) -> int:
        """Of the function `name`, which `text` defines. A name is compiled once."""
        with _LOCK:
            if name not in self._addresses and not self._engine.get_function_address(name):
                self._link(text)
                module = self._llvm.parse_assembly(text, self._llvm.create_context())
                module.triple, module.data_layout = self._machine.triple, str(self._machine.target_data)
                module.verify()
                self._engine.add_object_file(self._llvm.ObjectFileRef.from_data(self._machine.emit_object(module)))
                self._engine.finalize_object()
            return self._addresses.setdefault(name, self._engine.get_function_address(name))

    def _link(self, text: str) -> None:
        """LLVM ends the process if it cannot find a function, so each is looked up first."""
        for name in re.findall(r"^declare \S+ @(\w+)\(", text, re.M):
            if name not in self._addresses and not self._llvm.address_of_symbol(name):
                if not (function := getattr(ctypes.pythonapi if name.startswith("Py") else _c_library(), name, None)):
                    raise Unsupported(f"a C library without {name}")
                self._llvm.add_symbol(name, ctypes.cast(function, ctypes.c_void_p).value)


@cache
def _c_library() -> ctypes.CDLL:
    return ctypes.CDLL("ucrtbase" if sys.platform == "win32" else ctypes.util.find_library("m"))


@cache
def _host() -> Target:
    return Target()


def host() -> Target:
    with _LOCK:
        return _host()
