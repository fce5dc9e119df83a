"""A TOML file as a dict or, where it is not TOML, a message that shows the line and its likely fault."""

import re
import tomllib

from jaxsens.data.text import decode
from jaxsens.errors import InputError

MAX_BYTES = 64 * 2**20
_SHOWN = 120

_SLIPS = (
    (r"^\s*```", "Remove the code fence."),
    (r"[“”‘’„]", "Use straight quotes."),
    (r"[^\S \t]|[\u200b\ufeff]", "It holds a no-break or invisible space; type the spaces again."),
    (r"[−–]", "Use the plain minus sign."),
    (r'"[^"]*\\', "Write a path with / or inside single quotes."),
    (r"^[^\[{]*=\s*-?\d+,\d", "Decimals take a point."),
    (r"=\s*-?\.\d", "A number needs a digit before its point."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"=\s*(?!true|false|inf|nan)[^\W\d]|=\s*[\d.]+\s*[*/]", "Names and expressions need quotes."),
    (r"^\s*\w*[^\x00-\x7f]\w*\s*=", "A key with letters outside ASCII needs quotes."),
)


def read_toml(path: str) -> dict[str, object]:
    try:
        with open(path, "rb") as file:
            content = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}.") from None
    if len(content) > MAX_BYTES:
        raise InputError(f"{path} is over {MAX_BYTES // 2**20} MB, the limit for a config.")
    text = decode(content, path)
    try:
        tables = tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path} nests its lists or tables too deeply.") from None
    except ValueError as error:
        if path.lower().endswith((".csv", ".tsv")):
            raise InputError(f"{path} is a table, not a config. For a queue's log, use `jaxsens trace`.") from None
        raise InputError(f"{path} is not valid TOML: {error}.{_evidence(text, str(error))}") from None
    if not tables:
        raise InputError(f"{path} is empty. A config needs [model], [horizon] and [measures].")
    return tables


def _evidence(text: str, message: str) -> str:
    if not (place := re.search(r"at line (\d+), column (\d+)\)$", message)):
        return ""
    start = max(int(place[2]) - _SHOWN, 0)
    line = text.split("\n")[int(place[1]) - 1][start : start + 2 * _SHOWN]
    remedies = [remedy for pattern, remedy in _SLIPS if re.search(pattern, line.partition("#")[0])]
    return " ".join([f" There it reads {line.strip()!r}.", *remedies[:1]])
