"""Install the peers into a folder of their own, which only their processes can see."""

import importlib.util
import subprocess
import sys

from benchmarks.speed.worker import PEERS

# They go in without their dependencies, so that all rows use the same NumPy, JAX and Qiskit.
# qflux is under the AGPL: it is run here, and is no part of the package.
PINS = ["qflux==0.1.4", "qiskit-algorithms==0.4.0", "dynamiqs==0.3.7", "cmap==0.8.0"]
PINS += ["mqt-yaqs==0.7.0", "cma==4.6.0"]


def install():
    stamp = PEERS / "installed.txt"
    wanted = "\n".join([sys.version, sys.prefix, *PINS])
    if stamp.exists() and stamp.read_text() == wanted:
        return
    print(f"Installing the peers into {PEERS.name}", flush=True)
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--upgrade", "--target", str(PEERS)]
    subprocess.run([*pip, "--no-deps", *PINS], check=True)
    if importlib.util.find_spec("IPython") is None:  # dynamiqs imports it.
        subprocess.run([*pip, "ipython"], check=True)
    stamp.write_text(wanted)
