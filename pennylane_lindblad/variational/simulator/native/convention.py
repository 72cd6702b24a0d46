"""Checking that XLA calls the loops in the way that they expect.

The loops read XLA's structures as raw 64-bit words, so a changed layout would give wrong numbers or
a crash. jaxlib ships the header that declares them, and it is compared with the known layout.
"""

import pathlib
import re

import jax
import jaxlib.version

KNOWN_VERSIONS = ((0, 1), (0, 2), (0, 3), (0, 4), (0, 5))

_HEAD = ["size_t struct_size", "Extension_Base* extension_start"]
_LAYOUT = {
    "Api_Version": [*_HEAD, "int major_version", "int minor_version"],
    "Args": [*_HEAD, "int64_t size", "ArgType* types", "void** args"],
    "Rets": [*_HEAD, "int64_t size", "RetType* types", "void** rets"],
    "Buffer": [*_HEAD, "DataType dtype", "void* data", "int64_t rank", "int64_t* dims"],
    "CallFrame": [
        *_HEAD,
        "Api* api",
        "ExecutionContext* ctx",
        "ExecutionStage stage",
        "Args args",
        "Rets rets",
    ],
    "Extension_Base": [_HEAD[0], "Extension_Type type", "Extension_Base* next"],
    "Metadata": [_HEAD[0], "Api_Version api_version"],
    "Metadata_Extension": ["Extension_Base extension_base", "Metadata* metadata"],
}
_OPEN_ENDED = ("Buffer", "CallFrame", "Metadata")
"""No other structure holds these, so fields may be added at their end."""


def installed_version() -> tuple[int, int]:
    """The version of the installed jaxlib's interface, once its layout has been checked."""
    path = pathlib.Path(jax.ffi.include_dir(), "xla", "ffi", "api", "c_api.h")
    if not path.is_file():
        raise _unknown("it has no header c_api.h")
    return read_version(path.read_text(encoding="utf-8"))


def read_version(header: str) -> tuple[int, int]:
    """The version that a header declares. An unknown version or layout is refused."""
    text = re.sub(r"//.*|XLA_FFI_|\bconst ", "", header)
    # Later versions have other names for two structures.
    text = text.replace("InternalExtension_Type", "Extension_Type")
    text = text.replace("InternalExtension", "Extension_Base")
    text = text.replace("InvokeContext", "ExecutionContext")
    version = tuple(map(int, re.findall(r"#define API_M(?:AJ|IN)OR (\d+)", text)))
    if version not in KNOWN_VERSIONS:
        raise _unknown(f"its interface has the version {'.'.join(map(str, version)) or '?'}")
    for name, known in _LAYOUT.items():
        fields = _fields_of(name, text)
        if name in _OPEN_ENDED:
            fields = fields[: len(known)]
        if fields != known:
            raise _unknown(f"its structure XLA_FFI_{name} has changed")
    if not re.search(r"Extension_Metadata = 1\b", text):
        raise _unknown("it asks for a loop's version in another way")
    return version[0], version[1]


def _fields_of(name: str, text: str) -> list[str]:
    """The declarations in a C structure, with single spaces. Empty if there is no such one."""
    body = re.search(rf"struct {name} \{{(.*?)\}}", text, re.DOTALL)
    if body is None:
        return []
    declarations = body[1].replace("struct ", "").split(";")[:-1]
    return [" ".join(declaration.split()) for declaration in declarations]


def _unknown(reason: str) -> RuntimeError:
    return RuntimeError(
        f"The simulator does not know the calling convention of jaxlib {jaxlib.version.__version__}"
        f': {reason}. Install one that it knows: pip install "jax>=0.7.1,<0.11"'
    )
