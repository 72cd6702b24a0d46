"""Run the README's examples as printed, and save their picture as `docs/images/readme.png`.

The circuits on the manual's first page are drawn too.
"""

import pathlib
import re
import textwrap

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qp

ROOT = pathlib.Path(__file__).parents[2]


def python_blocks(page):
    """A Markdown page's `python` blocks, compiled so that tracebacks give the page's lines."""
    text = page.read_text(encoding="utf-8")
    blocks = re.finditer(r"^( *)```python *\n(.*?)^\1```", text, re.MULTILINE | re.DOTALL)
    return [
        compile("\n" * text.count("\n", 0, b.start(2)) + textwrap.dedent(b[2]), page, "exec")
        for b in blocks
    ]


def with_merged_rotations(gates):
    """One box for each run of rotations on a wire."""
    merged = []
    is_rotated = set()
    for gate in gates:
        if gate.name not in ("RX", "RY", "RZ"):
            is_rotated -= set(gate.wires)
            merged.append(gate)
        elif gate.wires[0] not in is_rotated:
            is_rotated.add(gate.wires[0])
            merged.append(qp.QubitUnitary(np.eye(2), gate.wires))
    return merged


def draw(gates, wires, name, **options):
    tape = qp.tape.QuantumScript([gate for gate in gates if gate.wires])
    figure, _ = qp.drawer.tape_mpl(tape, wire_order=wires, **options)
    figure.savefig(ROOT / "docs" / "images" / name, dpi=70)


def run_examples(page):
    """The variables that a page's examples leave."""
    names = {}
    for block in python_blocks(page):
        exec(block, names)
    return names


def main():
    plt.switch_backend("Agg")
    result = run_examples(ROOT / "README.md")["result"]
    plt.savefig(ROOT / "docs" / "images" / "readme.png", dpi=100)
    print(result, result.resources, sep="\n")
    names = run_examples(ROOT / "docs" / "index.md")
    draw(names["result"].template(-1).decomposition(), [0, 1], "circuit.png", decimals=2)
    tape = qp.tape.make_qscript(names["short"].template)(-1, ancillas=["ancilla"])
    draw(with_merged_rotations(tape.operations), [0, 1, "ancilla"], "compress.png")


if __name__ == "__main__":
    main()
