"""Counting what a solve does between its reports."""

import itertools


def between_reports(counts, solver, *args, **options):
    """The result, and for each report after the first: the iterations and counts since the last."""
    marks = []
    result = solver(
        *args, device="cuda", callback=lambda s: marks.append((s, counts.copy())), **options
    )
    assert result.success
    pairs = itertools.pairwise(marks)
    spans = [(b.iteration - a.iteration, y - x) for (a, x), (b, y) in pairs if a.method == b.method]
    assert spans
    return result, spans


def assert_first_order_budget(spans):
    iterations = sum(count for count, _ in spans)
    assert not any(spent.uploads or spent.downloads for _, spent in spans), (
        "an array crossed the bus"
    )
    assert sum(spent.syncs for _, spent in spans) <= iterations / 5, "too many syncs"
    assert sum(spent.launches for _, spent in spans) <= 12 * iterations, "too many launches"
