"""Speed against peers (``python -m benchmarks.speed``) and coverage (``benchmarks.coverage``)."""
