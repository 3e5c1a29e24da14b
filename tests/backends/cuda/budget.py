"""Counting what a solve does between its reports."""

import itertools


def between_reports(counts, solver, *args, **options):
    """The result, and for each report after the first: the iterations and counts since the last."""
    marks = []

    def mark(state):
        marks.append((state, counts.copy()))

    result = solver(*args, device="cuda", callback=mark, **options)
    assert result.success
    spans = [
        (later.iteration - earlier.iteration, counts_after - counts_before)
        for (earlier, counts_before), (later, counts_after) in itertools.pairwise(marks)
        if earlier.method == later.method
    ]
    assert spans
    return result, spans


def assert_first_order_budget(spans):
    iterations = sum(count for count, _ in spans)
    assert not any(spent.uploads or spent.downloads for _, spent in spans), (
        "an array crossed the bus"
    )
    assert sum(spent.syncs for _, spent in spans) <= iterations / 5, "too many syncs"
    assert sum(spent.launches for _, spent in spans) <= 12 * iterations, "too many launches"
