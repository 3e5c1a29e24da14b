"""MRI and CT beside the field's own programs, each to 1e-3 of the least of its own objective."""

from functools import partial

import finufft
import numpy as np
import pylops
import pyproximal
import scipy.sparse as sp
import sigpy
import sigpy.mri

import gpuls
from bench import bart, pictures
from bench.race import Row, loosest, once, timed
from gpuls.operators import FFT, NUFFT, Diagonal, Gradient, Radon, Wavelet, vstack

STEPS = sorted({round(1.25**k) for k in range(5, 33)})
SHARE = 1e-3
LONG_ENOUGH = 20  # A peer that is still short after this many seconds is charged only those.
NO_BART = "BART is not installed, so it is left out"


def to_its_least(solve, value, least=None, longest=600):
    """The time of the fewest steps. By default the least is that of the side's own long run."""
    least = value(once(lambda: solve(longest))[1]) if least is None else least
    return loosest(solve, lambda x: value(x) <= (1 + SHARE) * least, STEPS)


def coils(maps):
    return vstack([Diagonal(coil) for coil in maps])


def slices(device):
    n = 128
    k = 4
    lam = 5e-3
    shape = (n, n)
    mask = np.fft.fftshift(pictures.k_space(n, 0.2))
    maps = [np.rot90(pictures.coil_maps(n, 8), i, axes=(1, 2)) for i in range(k)]
    F = FFT(maps[0].shape, np.broadcast_to(mask, maps[0].shape), axes=(1, 2), centered=True)
    A = [F @ coils(own) for own in maps]
    d = pictures.noisy(
        np.stack([M @ np.rot90(pictures.camera(n), i).ravel() for i, M in enumerate(A)]), 0.005
    )
    W = Wavelet(shape, "haar", 4)
    D = Gradient(shape)

    def objective(penalty):
        def value(X):
            pairs = zip(A, np.reshape(X, (k, -1)), d, strict=True)
            return sum(np.linalg.norm(M @ x - e) ** 2 / 2 + lam * penalty(x) for M, x, e in pairs)

        return value

    def backward_variation(x):
        steps = [x.reshape(shape) - np.roll(x.reshape(shape), 1, axis) for axis in (0, 1)]
        return np.linalg.norm(steps, axis=0).sum()

    def in_bart(a):
        """From (slices, coils, n, n)."""
        return np.transpose(a, (2, 3, 1, 0)).reshape(n, n, 1, 8, *[1] * 9, k)

    k_space = np.zeros((k, 8, n, n), complex)
    k_space[:, :, mask] = d.reshape(k, 8, -1)
    by_wavelets = objective(lambda x: np.abs(W @ x).sum())
    by_variation = objective(lambda x: np.linalg.norm((D @ x).reshape(2, -1), axis=0).sum())
    for name, solve, value, options, their_value in (
        (
            "wavelets",
            partial(gpuls.solve_l1, A, d, lam, transform=W),
            by_wavelets,
            f"-R W:3:0:{lam} --wavelet haar -n",
            by_wavelets,
        ),
        (
            "TV",
            partial(gpuls.solve_tv, A, d, lam, shape),
            by_variation,
            f"-R T:3:0:{lam} -u 0.05 -C 3",
            objective(backward_variation),
        ),
    ):
        seconds = to_its_least(
            lambda steps, solve=solve: solve(tol=1e-5, max_iter=steps, device=device).x,
            value,
            longest=150,
        )
        peers = {}
        if bart.IS_INSTALLED:
            pics = bart.Pics(options, in_bart(k_space), in_bart(np.array(maps)))
            peers["BART"] = to_its_least(
                lambda steps, pics=pics: np.moveaxis(pics(steps), -1, 0), their_value, longest=300
            )
        note = f"{once(partial(solve, tol=1e-4, device=device))[0]:.2g} s to a proved 1e-4"
        yield Row(
            f"four 8-coil slices of 128², {name}",
            seconds,
            peers,
            3 if peers else None,
            note if peers else NO_BART,
        )


def radial(device):
    n = 256
    lam = 2e-3
    shape = (n, n)
    points = pictures.spokes(n, 64)
    maps = pictures.coil_maps(n, 8)
    W = Wavelet(shape, "haar", 5)

    def model():
        return NUFFT(maps.shape, points, axes=(1, 2)) @ coils(maps)

    A = model()
    d = pictures.noisy(A @ pictures.camera(n).ravel(), 0.005)

    def value(x):
        return np.linalg.norm(A @ x.ravel() - d) ** 2 / 2 + lam * np.abs(W @ x.ravel()).sum()

    def by_gpuls(steps):
        return gpuls.solve_l1(
            model(), d, lam, transform=W, tol=1e-5, max_iter=steps, device=device
        ).x

    def by_sigpy(steps):
        def prox(step, x):
            return (W.T @ sigpy.soft_thresh(step * lam, W @ x.ravel())).reshape(shape)

        B = sigpy.mri.linop.Sense(maps, points * n / (2 * np.pi))
        options = {"proxg": prox, "max_iter": steps, "max_power_iter": 8, "show_pbar": False}
        return sigpy.app.LinearLeastSquares(B, d.reshape(8, -1), **options).run()

    least = value(once(lambda: by_gpuls(200))[1])
    peers = {"SigPy": log_search(by_sigpy, value, least)}
    if bart.IS_INSTALLED:
        trajectory = np.r_[points.T * n / (2 * np.pi), np.zeros((1, len(points)))]
        arrays = (
            d.reshape(8, -1).T.reshape(1, -1, 1, 8),
            np.moveaxis(maps, 0, -1)[:, :, None],
            trajectory[..., None],
        )
        peers["BART"] = log_search(
            bart.Pics(f"-e -R W:3:0:{lam} --wavelet haar -n", *arrays), value, least
        )
    note = "" if bart.IS_INSTALLED else NO_BART
    yield Row(
        "radial 8-coil MRI, 256², wavelets", to_its_least(by_gpuls, value, least), peers, 2, note
    )


def log_search(solve, value, least):
    """For a slow peer: the steps grow until they suffice, and the time before that is its own."""
    before = 0.0
    for steps in (25, 50, 100, 200, 400):
        seconds, x = once(partial(solve, steps))
        if value(x) <= (1 + SHARE) * least:
            return before or seconds
        before = seconds
        if seconds > LONG_ENOUGH:
            break
    return before


def ct(device):
    n = 256
    lam = 3.0
    shape = (n, n)
    angles = np.arange(0, 180, 3)
    A = Radon(shape, angles)
    D = Gradient(shape)
    d = pictures.noisy(A @ pictures.phantom(n).ravel(), 0.5)

    def value(x):
        return (
            np.linalg.norm(A @ x - d) ** 2 / 2
            + lam * np.linalg.norm((D @ x).reshape(2, -1), axis=0).sum()
        )

    def by_gpuls(steps):
        return gpuls.solve_tv(A, d, lam, shape, lb=0, tol=1e-5, max_iter=steps, device=device).x

    # The gradient is scaled to the norm of A, which a primal-dual method needs.
    M = as_sparse(n, angles, A.shape[0] // angles.size)
    norm = sp.linalg.svds(M, 1, return_singular_vectors=False)[0]
    scale = norm / np.sqrt(8)
    K = pylops.VStack([pylops.MatrixMult(M), scale * pylops.Gradient(shape, kind="forward")])
    terms = pyproximal.VStack(
        [pyproximal.L2(b=d), pyproximal.L21(2, lam / scale)], [len(d), 2 * n * n]
    )
    solver = pyproximal.optimization.primaldual.PrimalDual
    step = 0.99 / (np.sqrt(2) * norm)

    def by_pyproximal(steps, balance):
        return solver(
            pyproximal.Box(0),
            terms,
            K,
            np.zeros(n * n),
            step / balance,
            step * balance,
            niter=steps,
        )

    least = value(once(lambda: by_gpuls(300))[1])
    balance = min((0.3, 1, 3, 10), key=lambda balance: value(by_pyproximal(150, balance)))
    peers = {"PyProximal": to_its_least(partial(by_pyproximal, balance=balance), value, least)}
    yield Row("CT, 256², 60 views, TV with x ≥ 0", to_its_least(by_gpuls, value, least), peers, 3)


def as_sparse(n, angles, detectors):
    """The matrix of `Radon`, from its definition."""
    y, x = np.indices((n, n)).reshape(2, -1, 1) - n // 2
    cos = np.cos(np.deg2rad(angles))
    sin = np.sin(np.deg2rad(angles))
    t = cos * x - sin * y + detectors // 2
    pace = np.maximum(np.abs(cos), np.abs(sin))
    near = np.floor(t).astype(int) + np.arange(2)[:, None, None]
    weights = np.maximum(1 - np.abs(t - near) / pace, 0) / pace * (near >= 0) * (near < detectors)
    rows = near.clip(0, detectors - 1) * angles.size + np.arange(angles.size)
    columns = np.broadcast_to(np.arange(n * n)[:, None], rows.shape)
    M = sp.csr_array(
        (weights.ravel(), (rows.ravel(), columns.ravel())), (detectors * angles.size, n * n)
    )
    M.eliminate_zeros()
    return M


def transform(device):
    points = pictures.spokes(256, 200)
    x = pictures.camera(256).astype(complex)
    A = NUFFT(x.shape, points)
    plans = []
    for kind, sign in ((2, -1), (1, 1)):
        plans.append(finufft.Plan(kind, x.shape, eps=1e-6, isign=sign))
        plans[-1].setpts(*points.T.copy())
    theirs, right = timed(lambda: plans[1].execute(plans[0].execute(x)) / x.size)
    seconds, found = timed(lambda: A.H @ (A @ x.ravel()))
    is_right = np.linalg.norm(found - right.ravel()) < 1e-5 * np.linalg.norm(right)
    yield Row(
        "NUFFT and adjoint, 256², 102,400 points",
        seconds,
        {"FINUFFT": theirs},
        0.5,
        holds=bool(is_right),
    )


def run(device):
    for part in (transform, slices, ct, radial):
        yield from part(device)
