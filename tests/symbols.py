"""The symbols that 64-bit, little-endian object code leaves for its loader to find."""

import struct


def undefined(code):
    return _of_elf(code) if code.startswith(b"\x7fELF") else _of_mach_o(code)


def _name(code, start):
    return code[start : code.index(0, start)].decode()


def _of_elf(code):
    first, count = struct.unpack_from("<Q12xH", code, 40)
    sections = [struct.unpack_from("<4xI16xQQI", code, first + 64 * i) for i in range(count)]
    ((start, size, names),) = [own for kind, *own in sections if kind == 2]  # SHT_SYMTAB
    symbols = struct.iter_unpack("<I2xH16x", code[start : start + size])
    return {_name(code, sections[names][1] + name) for name, section in symbols if name and not section}


def _of_mach_o(code):
    command = 32
    while (head := struct.unpack_from("<II", code, command))[0] != 2:  # LC_SYMTAB
        command += head[1]
    start, count, names = struct.unpack_from("<III", code, command + 8)
    symbols = struct.iter_unpack("<IxB10x", code[start : start + 16 * count])
    return {_name(code, names + name).removeprefix("_") for name, section in symbols if not section}
