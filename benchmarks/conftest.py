from pathlib import Path

import harness
import pytest

RATIOS = []
# The other files are scripts, which the search for doctests would import.
collect_ignore = [
    path.name for path in Path(__file__).parent.glob("*.py") if "test" not in path.name
]


@pytest.fixture
def against(benchmark, request):
    """Benchmark our function, and race it with its peer for a ratio."""

    def compare(ours, peer):
        benchmark.pedantic(ours, rounds=20, warmup_rounds=1)
        best = harness.race({"ours": ours, "peer": peer})
        benchmark.extra_info["times_as_fast"] = ratio = best["peer"] / best["ours"]
        RATIOS.append((request.node.name, 1e3 * best["ours"], 1e3 * best["peer"], ratio))

    return compare


def pytest_terminal_summary():
    harness.header("case", "ours (ms)", "peer (ms)", "times as fast")
    for cells in RATIOS:
        harness.row(*cells)
