"""The cache of compiled programs on disk. Only the command turns it on."""

import os
import sys
from pathlib import Path


def cache_folder() -> Path | None:
    """Where compiled programs are kept, or None if the user has opted out or has no home."""
    if os.environ.get("JAXSENS_NO_CACHE", "") not in ("", "0"):
        return None
    if theirs := os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        return None if "://" in theirs else Path(theirs)
    base = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME", "")
    if not os.path.isabs(base):
        base = os.path.expanduser("~/Library/Caches" if sys.platform == "darwin" else "~/.cache")
    return Path(base, "jaxsens") if os.path.isabs(base) else None


def use_cache() -> None:
    from jaxsens.compiler import cache

    folder = cache_folder()
    try:
        if folder is not None:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # private, since what is in it gets executed
    except OSError:
        folder = None
    cache.keep_in(folder)
