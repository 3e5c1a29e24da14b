"""What a release shows its users. To record one, run this file with that release installed:

python tests/released/record.py FOLDER
"""

import inspect
import json
import pickle
import sys
from pathlib import Path

import numpy as np
import scipy.sparse

import gpuls
from gpuls import distributed, estimators, generators, objectives, operators
from gpuls.cli import main
from gpuls.cli.arguments import parser

A = np.array([[1.0, 0, 2], [0, 1, 1], [3, 1, 0], [1, 1, 1], [2, 0, 1]])
D = np.array([[1.0, 2], [2, 1], [4, 0], [2, 2], [1, 5]])
COMMANDS = {
    "named.csv": ["lad", "table.csv", "--response", "d", "--intercept"],
    "batch.csv": ["nnls", "batch.npz"],
    "batch.npy": ["l1", "batch.npz", "--lam", "0.5"],
}


def signatures():
    """The name, kind and default of each parameter of each public callable."""
    found = {}
    for module in (gpuls, operators, generators, objectives, estimators, distributed):
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.ismodule(value) or value is gpuls.Status:
                continue
            is_error = inspect.isclass(value) and issubclass(value, Exception)
            parameters = [] if is_error else inspect.signature(value).parameters.values()
            found[f"{module.__name__}.{name}"] = [
                [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
                for p in parameters
            ]
    return found


def flags():
    """The number of values and the default of each argument of each command."""
    [commands] = parser()._subparsers._group_actions
    return {
        command: {
            flag: [action.nargs, str(action.default)]
            for action in sub._actions
            for flag in action.option_strings or [action.dest]
        }
        for command, sub in commands.choices.items()
    }


def objects():
    """Add to the end of a list: an earlier release pickled its first entries."""
    blur = operators.Convolution((4, 4), np.arange(9.0).reshape(3, 3))
    sparse = operators.as_operator(scipy.sparse.csr_array(A))
    ramp = operators.Diagonal([1.0, 2, 3, 4])
    return {
        "results": [
            gpuls.solve_lad(A, D[:, 0]),
            gpuls.solve_nnls(A, D),
            gpuls.l1_path(A, D[:, 0], n_lams=3),
            gpuls.solve_bp(A.T, D[:3]),
        ],
        "operators": [
            operators.Sampling((4, 4), [1, 5, 7]) @ (2 * blur) @ operators.DCT((4, 4)).T,
            operators.FFT(8, [0, 3]).H,
            operators.Kron(sparse, A.T),
            operators.from_functions((4, 4), np.flip, np.flip),
            operators.Wavelet((6, 5), "db2", 2),
            operators.Gradient((3, 4)),
            operators.FFT((2, 4), [1, 2, 7], axes=1) @ operators.vstack([ramp, 1j * ramp]),
            operators.vstack([ramp, ramp]) - operators.DCT((2, 4), axes=0) @ np.ones((8, 4)),
            operators.hstack([ramp, np.ones((4, 1))]),
        ],
        "estimators": [
            estimators.Lasso(0.1).fit(A, D),
            estimators.ElasticNet(0.1).fit(A, D[:, 0]),
            estimators.QuantileRegressor(alpha=0).fit(A, D[:, 0]),
            estimators.ConstrainedLinearRegression(lb=0).fit(A, D[:, 0]),
            estimators.MultiTaskLasso(0.1).fit(A, D),
            estimators.LassoCV(cv=2).fit(A, D[:, 0]),
            estimators.ElasticNetCV(cv=2).fit(A, D[:, 0]),
        ],
    }


def write_inputs(folder):
    np.savez(folder / "batch.npz", A=A, d=D)
    np.savetxt(folder / "table.csv", np.c_[A, D[:, 0]], "%g", ",", header="a,b,=c,d", comments="")


def run(output, inputs, outputs):
    command, data, *rest = COMMANDS[output]
    targets = ["-o", str(outputs / output), "--summary", str(outputs / f"{output}.json")]
    return main([command, str(inputs / data), *rest, *targets])


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    statuses = [status.value for status in gpuls.Status]
    interface = {"signatures": signatures(), "flags": flags(), "statuses": statuses}
    (folder / "interface.json").write_text(json.dumps(interface) + "\n")
    (folder / "objects.pickle").write_bytes(pickle.dumps(objects(), protocol=4))
    write_inputs(folder)
    for output in COMMANDS:
        run(output, folder, folder)
