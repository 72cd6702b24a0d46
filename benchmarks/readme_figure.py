"""Run the README's first example as printed, and save its picture as `docs/images/readme.png`."""

import pathlib
import re
import textwrap

import matplotlib.pyplot as plt

ROOT = pathlib.Path(__file__).parents[1]


def python_blocks(page):
    """A Markdown page's `python` blocks, compiled so that tracebacks give the page's lines."""
    text = page.read_text(encoding="utf-8")
    blocks = re.finditer(r"^( *)```python *\n(.*?)^\1```", text, re.MULTILINE | re.DOTALL)
    return [
        compile("\n" * text.count("\n", 0, b.start(2)) + textwrap.dedent(b[2]), page, "exec")
        for b in blocks
    ]


def main():
    plt.switch_backend("Agg")
    names = {}
    exec(python_blocks(ROOT / "README.md")[0], names)
    plt.savefig(ROOT / "docs" / "images" / "readme.png", dpi=100)
    print(names["result"], names["result"].resources, sep="\n")


if __name__ == "__main__":
    main()
