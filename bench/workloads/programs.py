"""Maros-Meszaros and Netlib, at default settings."""

import multiprocessing
import time
from functools import partial

import numpy as np

import gpuls
from bench import datasets
from bench.peers import highs_solve, piqp_solve
from bench.race import Row, once

LIMIT = 30.0  # seconds; a failure is charged this much


def shifted_mean(times):
    return float(np.expm1(np.log1p(times).mean()))


def solve(model, device, **options):
    problem = (gpuls.solve_lp, model.c) if model.Q is None else (gpuls.solve_qp, model.Q, model.c)
    return problem[0](*problem[1:], **model.constraints, device=device, time_limit=LIMIT, **options)


def is_correct(model, x, row):
    return max(datasets.program_errors(model, x, float(row["reference_objective"]))) <= 1e-6


def _piqp(model, row):
    """At its defaults, or else at a tighter tolerance. If wrong, it is charged the lesser time."""
    piqp_solve(None, np.ones(1), lb=0)  # the warm-up
    times = []
    for eps in (None, 1e-9):
        start = time.perf_counter()
        x, _ = piqp_solve(model.Q, model.c, **model.constraints, eps=eps)
        times.append(time.perf_counter() - start)
        if is_correct(model, x, row):
            return times[-1], True
    return min(times), False


def piqp(model, row):
    """PIQP has no time limit, so it runs in a forked process."""
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            return pool.apply_async(_piqp, (model, row)).get(LIMIT)
        except multiprocessing.TimeoutError:
            return LIMIT, False


def highs(model, row):
    seconds, (_, x) = once(
        partial(highs_solve, None, model.c, **model.constraints, time_limit=LIMIT)
    )
    return seconds, is_correct(model, x, row)


def collection(folder, title, name, peer, speedup, device):
    times = []
    theirs = []
    correct = 0
    wrong = 0
    for row in datasets.references(folder):
        model = datasets.program(folder, row["name"])
        seconds, result = once(partial(solve, model, device))
        is_right = result.success and is_correct(model, result.x, row)
        correct += is_right
        wrong += not is_right and result.status in ("optimal", "infeasible", "unbounded")
        times.append(seconds if is_right else LIMIT)
        theirs.append(peer(model, row))
    peer_times, peer_correct = zip(*theirs, strict=True)
    charged = shifted_mean([seconds if is_right else LIMIT for seconds, is_right in theirs])
    note = (
        f"{correct} of {len(times)} correct, {wrong} wrong verdicts; {name} {sum(peer_correct)} "
        f"correct, and {charged:.3g} s if its failures are charged as ours are"
    )
    peers = {name: shifted_mean(peer_times)}
    return Row(title, shifted_mean(times), peers, speedup, note, holds=correct == len(times))


def newton_forms(device):
    rows = [row for row in datasets.references("qp") if int(row["variables"]) <= 2000]
    models = [datasets.program("qp", row["name"]) for row in rows]
    for form in ("ldl", "ldl-bounded"):
        runs = [once(partial(solve, model, device, linear_solver=form)) for model in models]
        correct = sum(
            r.success and is_correct(m, r.x, row)
            for (_, r), m, row in zip(runs, models, rows, strict=True)
        )
        note = f"{correct} of {len(rows)} correct; {sum(r.iterations for _, r in runs)} iterations"
        yield Row(f"small QPs, {form}", shifted_mean([seconds for seconds, _ in runs]), note=note)


def run(device):
    solve(datasets.program("qp", "CVXQP1_M"), device)  # the warm-up
    yield collection("qp", "Maros-Meszaros QPs", "PIQP", piqp, 1.5, device)
    yield collection("lp", "Netlib LPs", "HiGHS", highs, 1.2, device)
    rows = datasets.references("lp-infeasible")
    runs = [
        once(partial(solve, datasets.program("lp-infeasible", r["name"]), device)) for r in rows
    ]
    verdicts = [result.status for _, result in runs]
    found = verdicts.count("infeasible")
    wrong = verdicts.count("optimal") + verdicts.count("unbounded")
    note = f"{found} of {len(rows)} proved infeasible (all), {wrong} wrong verdicts"
    yield Row(
        "Netlib infeasible LPs",
        shifted_mean([s for s, _ in runs]),
        note=note,
        holds=found == len(rows) and not wrong,
    )
    yield from newton_forms(device)
