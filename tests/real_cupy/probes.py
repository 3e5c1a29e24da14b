"""Questions to the real CuPy and nvmath-python. This runs as a script, in a process of its own, so
that no stand-in is in place. It prints the faults that it finds, as JSON."""

import ast
import enum
import importlib
import inspect
import json
import re
import sys
from pathlib import Path

import gpuls
from tests import standin
from tests.standin.kernels import kernel_names

PACKAGE = Path(gpuls.__file__).parent
# CuPy makes these classes in a factory, or in Cython with no signature to read.
UNSIGNED = {"LinearOperator", "MemoryPool", "ndarray"}


def resolve(dotted):
    parts = dotted.split(".")
    value = importlib.import_module(parts[0])
    for i, part in enumerate(parts[1:], start=2):
        has_it = hasattr(value, part) or not inspect.ismodule(value)
        value = getattr(value, part) if has_it else importlib.import_module(".".join(parts[:i]))
    return value


def signature(function):
    """Cython has its signature on the first line of the docstring, with C types."""
    try:
        found = inspect.signature(function)
        if any(p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD) for p in found.parameters.values()):
            return found
    except (TypeError, ValueError):
        pass
    line = re.match(r"[\w.]+\((.*)\)", (function.__doc__ or "").strip())
    if line is None:
        return None
    names = [
        re.split(r"[=:]", part)[0].split()[-1]
        for part in re.findall(r"(?:[^,(]|\(.*?\))+", line[1])
    ]
    text = ", ".join(
        n if n[0] in "*/" else f"{n}=None"
        for n in names
        if n.strip("*/").isidentifier() or n in "*/"
    )
    return inspect.signature(eval(f"lambda {text}: None"))


def compare_parameters(name, ours, real):
    if hasattr(ours, "nin"):
        if real.nin != ours.nin:
            yield f"{name} takes {real.nin} operands"
        return
    mine = [p for p in inspect.signature(ours).parameters.values() if p.name != "self"]
    mine = [p for p in mine if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    if not mine:
        return
    if (theirs := signature(real)) is None:
        yield f"{name} has no signature to compare with"
        return
    known = [p for p in theirs.parameters.values() if p.name != "self"]
    placed = [p for p in known if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    for i, p in enumerate(mine):
        if p.kind == p.KEYWORD_ONLY:
            fits = p.name in theirs.parameters
        else:  # a required parameter is passed by place
            fits = i < len(placed) and (p.default is p.empty or placed[i].name == p.name)
        if not fits:
            yield f"{name} has no parameter {p.name} there: {theirs}"


def compare(name, ours, real):
    if ours is real or isinstance(ours, str):
        return
    if isinstance(ours, enum.EnumType):
        yield from (
            f"{name}.{m} does not exist" for m in ours.__members__ if m not in real.__members__
        )
    elif inspect.isclass(ours):
        if name.rpartition(".")[2] not in UNSIGNED and "__init__" in vars(ours):
            # A constructor may pass its arguments on to that of a base class.
            bases = [base for base in real.__mro__[:-1] if signature(base)] or [real]
            yield from min((list(compare_parameters(name, ours, b)) for b in bases), key=len)
        for member, value in vars(ours).items():
            is_protocol = member.startswith("__") and callable(value)
            if member.startswith("_") and not is_protocol:
                continue
            if not hasattr(real, member) and member not in getattr(
                real, "__dataclass_fields__", ()
            ):
                yield f"{name}.{member} does not exist"
            elif callable(value) and not is_protocol:
                yield from compare_parameters(f"{name}.{member}", value, getattr(real, member))
    else:
        yield from compare_parameters(name, ours, real)


def stand_in(members=None):
    """Everything that the stand-in offers, and so all that the backend's tests have used."""
    for module, names in (members or standin.modules()).items():
        for name, ours in names.items():
            try:
                yield from compare(f"{module}.{name}", ours, resolve(f"{module}.{name}"))
            except (AttributeError, ImportError):
                yield f"{module}.{name} does not exist"


def calls(text):
    """Every name in a source that leads into CuPy, and the arguments that it is called with."""
    tree = ast.parse(text)
    roots = {"cupy": "cupy", "cupyx": "cupyx", "xp": "array_api_compat.cupy"}
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith(("nvmath", "cupy")):
            roots |= {alias.name: f"{node.module}.{alias.name}" for alias in node.names}
    called = {id(node.func): node for node in ast.walk(tree) if isinstance(node, ast.Call)}
    for node in ast.walk(tree):
        spelt = ast.unparse(node) if isinstance(node, ast.Attribute) else ""
        match = re.fullmatch(rf"(?:[\w.]+\.(?=xp))?({'|'.join(roots)})(\.[\w.]+)", spelt)
        if not match:
            continue
        try:
            function, call = resolve(roots[match[1]] + match[2]), called.get(id(node))
            if call and not hasattr(function, "nin") and (known := signature(function)):
                places = [a for a in call.args if not isinstance(a, ast.Starred)]
                known.bind_partial(*places, **{k.arg: k for k in call.keywords if k.arg})
        except (AttributeError, ImportError, TypeError) as error:
            yield f"{spelt}: {error}"


def backend():
    for path in sorted((PACKAGE / "backends" / "cuda").glob("[!_]*.py")):
        importlib.import_module(f"gpuls.backends.cuda.{path.stem}")
    for path in sorted(PACKAGE.rglob("*.py")):
        if "cpu" not in path.parts:
            yield from (f"{path.name}: {fault}" for fault in calls(path.read_text()))


def compile_errors(text, arch):
    from cupy.cuda import nvrtc

    from gpuls.backends.cuda.launch import OPTIONS

    program = nvrtc.createProgram(text, "kernels.cu", [], [])
    try:
        nvrtc.compileProgram(program, [*OPTIONS, "-ftz=true", f"-arch=sm_{arch}"])
    except nvrtc.NVRTCError:
        yield nvrtc.getProgramLog(program)
    else:
        binary = nvrtc.getCUBIN(program)
        yield from (
            f"{name} is missing" for name in kernel_names(text) if name.encode() not in binary
        )
        yield from filter(None, [nvrtc.getProgramLog(program).strip("\0 \n")])


def kernels(arch):
    from gpuls.backends.cuda.launch import source

    reals = "float", "double"
    variants = {
        "proximal.cu": [
            {"WIDE": form % "double", "STEP": form % real}
            for form in ("%s", "Complex<%s>")
            for real in reals
        ],
        "dct.cu": [{"REAL": real, "AXES": axes} for real in reals for axes in (1, 2, 3)],
    }
    for path in (PACKAGE / "backends" / "cuda").glob("*.cu"):
        for macros in variants.get(path.name, [{}]):
            yield from compile_errors(source(path.name, **macros), arch)


def planted():
    """Each of these must give a fault."""
    from gpuls.backends.cuda.launch import source

    yield from calls("cupy.linalg.cho_factor(M)")
    yield from calls("cupy.linalg.cholesky(M, upper=True)")
    yield from calls("backend.xp.cumulative_summ(a)")
    yield from stand_in({"cupy": {"errstate": lambda: None}})
    yield from stand_in({"cupy": {"zeros": lambda shape, *, device=None: None}})
    yield from compile_errors(source("watch.cu").replace("smaller(lowest", "smaler(lowest"), 80)


if __name__ == "__main__":
    print(json.dumps(list(globals()[sys.argv[1]](*sys.argv[2:]))))
