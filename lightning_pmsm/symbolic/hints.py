"""How to write here what people type in other notations. A hint is only looked for once a formula has failed."""

import re
from collections.abc import Container, Sequence

from lightning_pmsm.errors import shorten

STEADY = "a problem without the key time is steady; add time and initial to let it evolve"
COMPLEX = "list the complex fields, as in 'complex: [psi]', and write the imaginary unit as i, as in 2*i"
EIGENVALUES = "name the eigenvalue, as in 'eigenvalue: {name: E, count: 6}'"
_WRITTEN_OUT = {
    "log10": "log(a)/log(10)",
    "log2": "log(a)/log(2)",
    "log1p": "log(1 + a)",
    "expm1": "exp(a) - 1",
    "pow": "a^b",
    "hypot": "sqrt(a^2 + b^2)",
    "norm": "sqrt(dot(a, a))",
    "rot": "curl(v)",
    "tr": "trace(A)",
    "sym": "(A + transpose(A))/2",
    **dict.fromkeys(("inner", "ddot"), "dot(a, b) for vectors, or trace(dot(transpose(A), B)) for tensors"),
    "cot": "1/tan(a)",
    "sec": "1/cos(a)",
    "csc": "1/sin(a)",
    "coth": "1/tanh(a)",
    "sinc": "sin(a)/a",
    "asinh": "log(a + sqrt(a^2 + 1))",
    "acosh": "log(a + sqrt(a^2 - 1))",
    "atanh": "log((1 + a)/(1 - a))/2",
    "arctan2": "atan2(y, x)",
    "real": "re(a)",
    "imag": "im(a)",
    "conjugate": "conj(a)",
    **dict.fromkeys(("angle", "phase"), "arg(a)"),
    **dict.fromkeys(("int", "integrate", "quad"), "integral(f) over all space, or integral(f, s, from, to)"),
    **{f"{kind}{n}": f"bessel{kind}({n}, a)" for kind in "jyik" for n in "01"},
    **{f"{kind}v": f"bessel{kind}(order, a)" for kind in "jyik"},
    "clip": "min(max(a, low), high)",
    **dict.fromkeys(("if", "ifelse", "piecewise"), "where(condition, a, b)"),
    **dict.fromkeys(("h", "theta", "unitstep"), "step(a)"),
    **dict.fromkeys(("mod", "floor", "square"), "a switch that repeats as step(sin(2*pi*t/period))"),
    **dict.fromkeys(("delta", "dirac", "diracdelta"), "a narrow peak, exp(-(a/w)^2)/(w*sqrt(pi))"),
}
_LEIBNIZ = re.compile(r"(?<!\w)[d∂](?:\^?\(?(\d)\)?)?\s*(\([^()]*\)|[^\W\d]\w*)?\s*/\s*\(?\s*([d∂][\w∂^()]*)")
_TABLE = re.compile(r"[\w./\\-]{1,200}\.(csv|tsv|txt|dat|xlsx?|np[yz]|mat)\b", re.IGNORECASE)
_IMAGINARY = re.compile(r"(?<![\w.])[0-9.]+[ij]\b")
_PRIME = re.compile(r"([^\W\d]\w*)('+)")


def for_function(name: str) -> str | None:
    """Say what to write for a well-known function that is not built in."""
    if name == "integral":
        return "it belongs in an equation, a condition, a definition or an output"
    if name in ("maximum", "minimum"):
        return (
            "it belongs under outputs, or runs over what the key controls declares; the larger and the smaller of two "
            "values are max(a, b) and min(a, b)"
        )
    if name == "first_time":
        return "it belongs under outputs"
    return f"write {_WRITTEN_OUT[name.lower()]}" if name.lower() in _WRITTEN_OUT else None


def for_name(name: str) -> str | None:
    """Say what is likely meant by a well-known name that has not been declared."""
    if name == "e":
        return "write exp(...) for a power of Euler's number, or declare e"
    if name in ("i", "j", "I"):
        return f"a new name goes under parameters. If it is the imaginary unit: {COMPLEX}"
    if name in ("lambda", "lam", "λ", "E", "omega", "ω", "eigenvalue"):
        return f"a new name goes under parameters. If it is to be found: {EIGENVALUES}"
    return None


def for_table(text: str) -> str | None:
    """Return a hint if the text names a data file where a formula belongs."""
    if (found := _TABLE.search(text)) is None:
        return None
    return (
        f"'{shorten(found[0])}' looks like a file. Give it a name under definitions, as in "
        f"'logged: {{table: {shorten(found[0])}}}', and use that name in the formula"
    )


def for_notation(text: str, coordinates: Sequence[str], declared: Container[str], field: str) -> str | None:
    """Return a hint for a formula that holds a file's name, dT/dt, u', a nabla or an imaginary number."""
    for quotient in _LEIBNIZ.finditer(text):
        if (written := _from_leibniz(quotient, coordinates)) and quotient[3] not in declared:
            return f"'{shorten(quotient[0].strip())}' is not read as a derivative; write {written}"
    if found := _PRIME.search(text) if "'" in text else None:
        suffixes = (f"{found[1]}_{axis * len(found[2])}" for axis in (coordinates[0], coordinates[-1]))
        return f"'{shorten(found[0])}' does not name its coordinate; write {shorten(' or '.join(suffixes))}"
    if "∇" in text or any(name not in declared for name in re.findall(r"(?<!\w)[Δ∆]\w*", text)):
        return (
            f"∇ and Δ are not read; write grad({field}), div(k*grad({field})), dot(grad(a), grad(b)) or "
            f"laplacian({field})"
        )
    if found := _IMAGINARY.search(text):
        return f"'{shorten(found[0])}' lacks a * or is imaginary; {COMPLEX}"
    return for_table(text)


def _from_leibniz(found: re.Match[str], coordinates: Sequence[str]) -> str | None:
    """Return T_xx for d2T/dx2 and (...)_x for d/dx, or None if the denominator is not made of coordinates."""
    axes = "|".join(map(re.escape, sorted(coordinates, key=len, reverse=True)))
    factor, below, suffix = re.compile(rf"[d∂]({axes})(?:\^?\(?([1-9])\)?)?"), found[3], ""
    while part := factor.match(below):
        suffix, below = suffix + part[1] * int(part[2] or 1), below[part.end() :]
    if not suffix or re.match(r"\w", below):
        return None
    return shorten(f"{found[2] or '(...)'}_{suffix}")
