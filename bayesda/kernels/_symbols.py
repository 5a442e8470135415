"""The symbols that object code needs from outside, and where the system keeps them.

They are read from the object itself, since LLVM adds calls that the text never names, such as `sincos` and `__chkstk`.
"""

import ctypes
import functools
import struct
import sys
from collections.abc import Iterator

# LLVM's own search of a Windows process may meet the old msvcrt.dll first, whose mathematics is not C99's.
_WINDOWS_LIBRARIES = ("ucrtbase", "vcruntime140", "ntdll")
_ELF_SYMBOL_TABLE, _MACH_O_SYMBOL_TABLE, _MACH_O_UNDEFINED = 2, 2, 1


def _text_at(code: bytes, start: int) -> str:
    return code[start : code.index(0, start)].decode()


def _in_elf(code: bytes) -> Iterator[str]:
    start, size, count = struct.unpack_from("<Q10xHH", code, 40)
    sections = [struct.unpack_from("<4xI16xQQI", code, start + number * size) for number in range(count)]
    for kind, offset, length, names in sections:
        if kind == _ELF_SYMBOL_TABLE:
            for name, section in struct.iter_unpack("<I2xH16x", code[offset : offset + length]):
                if name and not section:
                    yield _text_at(code, sections[names][1] + name)


def _in_mach_o(code: bytes) -> Iterator[str]:
    place = 32
    for _ in range(struct.unpack_from("<I", code, 16)[0]):
        command, size = struct.unpack_from("<II", code, place)
        if command == _MACH_O_SYMBOL_TABLE:
            offset, count, names = struct.unpack_from("<III", code, place + 8)
            for name, kind in struct.iter_unpack("<IB11x", code[offset : offset + 16 * count]):
                if kind == _MACH_O_UNDEFINED:
                    yield _text_at(code, names + name).removeprefix("_")
        place += size


def undefined_symbols(code: bytes) -> set[str]:
    """Return their names in C. The object is Mach-O on macOS; elsewhere llvmlite loads ELF, on Windows too."""
    found = _in_elf(code) if code.startswith(b"\x7fELF") else _in_mach_o(code)
    return set(found) - {"_GLOBAL_OFFSET_TABLE_"}  # the loader makes that one


@functools.cache
def _c_libraries() -> list[ctypes.CDLL]:
    return [ctypes.CDLL(name) for name in _WINDOWS_LIBRARIES] if sys.platform == "win32" else []


def exported_address(name: str) -> int | None:
    """Return the address of a function of Python's or of Windows' C runtime. LLVM finds any other by itself."""
    for library in [ctypes.pythonapi] if name.startswith(("Py", "_Py")) else _c_libraries():
        if hasattr(library, name):
            return ctypes.cast(library[name], ctypes.c_void_p).value
    return None
