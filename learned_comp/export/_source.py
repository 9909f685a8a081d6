"""A decoder's steps as source text for array languages. Registers are r0, r1, ...; step i's array is named di."""

import numpy as np

from learned_comp._base import Array
from learned_comp.codebook import UNARY, Program

_ARITHMETIC = {"const": "{d}", "add": "{0} + {1}", "sub": "{0} - {1}", "mul": "{0} * {1}", "div": "{0} / {1}"}


def _python(module: str, **own: str) -> dict[str, str]:
    named = {op: f"{module}.{op}({{0}})" for op in UNARY} | {
        op: f"{module}.{op}({{0}}, {{1}})" for op in ("maximum", "minimum")
    }
    return (
        _ARITHMETIC
        | named
        | {"matmul": "{0} @ {d}", "columns": "{0}[:, {d}]", "array": 'w["{}"]', "line": "{} = {}"}
        | own
    )


LANGUAGES = {
    "numpy": _python(
        "np",
        take="{d}[{0}.clip(0, {last}).astype(np.intp)]",
        concat="np.concatenate([{all}], 1)",
        softmax="_softmax({0})",
        argmax="{0}.argmax(1)[:, None].astype(r0.dtype)",
    ),
    "torch": _python(
        "torch",
        take="{d}[{0}.clamp(0, {last}).long()]",
        concat="torch.cat([{all}], 1)",
        softmax="{0}.softmax(1)",
        argmax="{0}.argmax(1, keepdim=True).to(r0.dtype)",
    ),
    "tensorflow": _python(
        "tf",
        log="tf.math.log({0})",
        columns="tf.gather({0}, {d}, axis=1)",
        take="tf.gather({d}, tf.cast(tf.clip_by_value({0}, 0.0, {last}.0), tf.int32))",
        concat="tf.concat([{all}], 1)",
        # Spelt out: TensorFlow Lite's own kernel clips its input's range.
        softmax="_softmax({0})",
        argmax="tf.cast(tf.argmax({0}, 1, tf.int32), tf.float32)[:, None]",
    ),
    "matlab": _ARITHMETIC
    | {op: f"{op}({{0}})" for op in UNARY}
    | {
        "mul": "{0} .* {1}",
        "div": "{0} ./ {1}",
        "maximum": "max({0}, {1})",
        "minimum": "min({0}, {1})",
        "matmul": "{0} * {d}",
        "columns": "{0}(:, {d} + 1)",
        "take": "reshape({d}(min(max({0}, 0), {last}) + 1), size({0}))",
        "concat": "[{all}]",
        "softmax": "row_softmax({0})",
        "argmax": "row_argmax({0})",
        "array": "w.{}",
        "line": "{} = {};",
    },
}


def arrays(program: Program, prefix: str = "d") -> dict[str, Array]:
    """Constants as rows, and every table in float64."""
    found = {
        f"{prefix}{i}": step.data[None] if step.op == "const" else step.data
        for i, step in enumerate(program.steps)
        if step.data is not None
    }
    return {name: array.astype(np.float64) if array.dtype.kind == "f" else array for name, array in found.items()}


def body(program: Program, language: str, indent: int, prefix: str = "d") -> str:
    """Statements that read r0 [N, width] and r1 [N, 1], and set `decided`."""
    forms, lines = LANGUAGES[language], []
    for i, step in enumerate(program.steps):
        names = [f"r{register}" for register in step.inputs]
        last = 0 if step.data is None else len(step.data) - 1
        value = forms[step.op].format(*names, all=", ".join(names), d=forms["array"].format(f"{prefix}{i}"), last=last)
        lines.append(forms["line"].format("decided" if i == len(program.steps) - 1 else f"r{i + 2}", value))
    return "\n".join(" " * indent + line for line in lines)


def piece(program: Program) -> int:
    """Rows to decode at once, so that all registers fit in some tens of megabytes."""
    return max(1, 2**22 // sum(program.widths))
