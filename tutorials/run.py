"""Run the notebooks with this interpreter, and write them back with their outputs."""

import argparse
import os
import pathlib
import re
import tempfile
import time

import nbclient
import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager

FOLDER = pathlib.Path(__file__).resolve().parent

LOCAL_PATH = re.compile(
    r"(?<![\w/.<)\]])(?:~|/[\w.-]+)/[\w.-]+\S*|\b[A-Za-z]:\\\S+|\bfile://\S+|site-packages"
)

# Warnings are kept, but without the name of the file that gave them.
SETUP = """
%reset -f
import warnings
warnings.formatwarning = lambda message, category, *_: f"{category.__name__}: {message}\\n"
%config InlineBackend.rc = {"figure.dpi": 80, "figure.figsize": (6.4, 3.6)}
%matplotlib inline
"""


def execute(notebooks, quick):
    """Give the notebooks fresh outputs, from one kernel. An error in a cell is raised."""
    joined = nbformat.v4.new_notebook()
    for notebook in notebooks:
        joined.cells += [nbformat.v4.new_code_cell(SETUP), *notebook.cells]
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    environment |= {"QLB_QUICK": "1" if quick else "", "TQDM_DISABLE": "1"}
    # With no installed kernels to choose from, Jupyter takes this interpreter.
    manager = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    client = nbclient.NotebookClient(
        joined, km=manager, timeout=1800, record_timing=False, coalesce_streams=True
    )
    with tempfile.TemporaryDirectory() as scratch:
        if os.name == "posix":  # A socket in a private folder, and no open port.
            manager.transport, manager.ip = "ipc", os.path.join(scratch, "kernel")
        client.execute(cwd=scratch, env=environment, cleanup_kc=True)
    for notebook in notebooks:
        notebook.metadata.language_info = joined.metadata.language_info
        code = (cell for cell in notebook.cells if cell.cell_type == "code")
        for count, cell in enumerate(code, start=1):
            for numbered in (cell, *cell.outputs):
                if "execution_count" in numbered:
                    numbered.execution_count = count


def local_paths(notebook):
    """Whatever in the text of the outputs looks like a path on somebody's machine."""
    found = []
    for output in (output for cell in notebook.cells for output in cell.get("outputs", [])):
        texts = [value for kind, value in output.get("data", {}).items() if "text/" in kind]
        found += LOCAL_PATH.findall("\n".join([output.get("text", ""), *texts]))
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=pathlib.Path, help="default: all")
    parser.add_argument("--quick", action="store_true", help="use small sizes and write nothing")
    chosen = parser.parse_args()
    paths = chosen.notebooks or sorted(FOLDER.glob("*.ipynb"))
    # Imports and compilation are most of a quick run, so there the notebooks share a kernel.
    for group in [paths] if chosen.quick else [[path] for path in paths]:
        start = time.perf_counter()
        notebooks = [nbformat.read(path, as_version=4) for path in group]
        # A quick run leaves the stored outputs in place, so they are checked too.
        stored = [local_paths(notebook) if chosen.quick else [] for notebook in notebooks]
        execute(notebooks, chosen.quick)
        for path, notebook, old in zip(group, notebooks, stored, strict=True):
            if found := old + local_paths(notebook):
                raise SystemExit(f"{path.name} has local paths in its outputs: {', '.join(found)}")
            if not chosen.quick:
                nbformat.write(notebook, path)
        names = ", ".join(path.stem for path in group)
        print(f"Ran {names} in {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
