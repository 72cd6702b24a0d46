"""The native loops refuse an XLA whose calling convention they do not know."""

import pathlib

import jax
import pytest

from pennylane_lindblad.variational.simulator.native import convention

HEADER = pathlib.Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text(encoding="utf-8")


def test_the_installed_header_is_known():
    assert convention.read_version(HEADER) in convention.KNOWN_VERSIONS


def test_the_names_of_later_versions_are_known():
    renamed = HEADER.replace("Extension_Base", "InternalExtension")
    renamed = renamed.replace("FFI_Extension_Type", "FFI_InternalExtension_Type")
    renamed = renamed.replace("ExecutionContext", "InvokeContext")
    assert convention.read_version(renamed) == convention.read_version(HEADER)


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        ("XLA_FFI_API_MAJOR 0", "XLA_FFI_API_MAJOR 1", "has the version 1"),
        ("void* data;", "int64_t offset; void* data;", "XLA_FFI_Buffer has changed"),
        ("void** args;", "void** args; int64_t more;", "XLA_FFI_Args has changed"),
        ("Extension_Metadata = 1", "Extension_Metadata = 2", "in another way"),
    ],
)
def test_a_changed_header_is_refused(old, new, reason):
    with pytest.raises(RuntimeError, match=f"calling convention .*{reason}.*pip install"):
        convention.read_version(HEADER.replace(old, new))
