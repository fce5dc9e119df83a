"""Keeping each run's result on disk, since the whole benchmark takes over an hour."""

import functools
import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

FOLDER = Path(__file__).parents[2] / "build" / "simopt"


def saved(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, called only once for the same arguments. Delete its folder to measure again."""

    @functools.wraps(function)
    def once(*arguments: Any) -> Any:
        path = FOLDER / function.__name__ / f"{hashlib.sha256(json.dumps(arguments).encode()).hexdigest()[:20]}.json"
        if not path.exists():
            text = json.dumps({"arguments": arguments, "result": function(*arguments)})
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text)
        return json.loads(path.read_text())["result"]

    return once
