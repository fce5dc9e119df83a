"""The cache of compiled programs on disk. Only the command turns it on; the library leaves JAX's settings alone."""

import os
import sys
import warnings
from pathlib import Path


def cache_folder() -> Path | None:
    """Where compiled programs are kept, or None if the user has opted out or has no home."""
    if os.environ.get("JAXSENS_NO_CACHE", "") not in ("", "0"):
        return None
    base = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME", "")
    if not os.path.isabs(base):
        base = os.path.expanduser("~/Library/Caches" if sys.platform == "darwin" else "~/.cache")
    return Path(base, "jaxsens") if os.path.isabs(base) else None


def use_cache() -> None:
    import jax

    from jaxsens.compiler import cache

    cache.keep_in(None)
    if (folder := cache_folder()) is None:
        return
    theirs = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # private, since what is in it gets executed
    except OSError:
        if not theirs:
            return
    else:
        cache.keep_in(folder)
    if not theirs:
        jax.config.update("jax_compilation_cache_dir", str(folder))
    for option in ("jax_persistent_cache_min_compile_time_secs", "jax_persistent_cache_min_entry_size_bytes"):
        if option.upper() not in os.environ:
            jax.config.update(option, 0)
    # A cache that is full, read-only or damaged costs only time.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache entry")
