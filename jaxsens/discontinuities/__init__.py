"""Finding where a model jumps, explaining it, and the terms that those boundaries add to a derivative."""
