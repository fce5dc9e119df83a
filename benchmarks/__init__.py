"""Speed and memory. `python -m benchmarks` measures and checks the figures in docs/explanation/performance.md."""
