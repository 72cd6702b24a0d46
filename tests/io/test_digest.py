"""The digests that checkpoints hold never change."""

import numpy as np
import pytest

import pennylane_lindblad as qlb
from pennylane_lindblad.io.digest import digest
from pennylane_lindblad.model.algebra.pauli import PauliSum
from pennylane_lindblad.model.algebra.superstate import Superstate

# One object of each class of this package that a checkpoint hashes, by the start of its digest.
SAVED = {
    "0e85c1826121e430": qlb.TDVA(),
    "14cca6d1a598583d": qlb.TDVA(regularization=qlb.LCurve()),
    "ca6f7ab36602a83c": qlb.TDVA(regularization=qlb.TruncatedSVD()),
    "5f504bef9053a9c6": qlb.TDVA(regularization=max),
    "0a1103a117223517": qlb.VTC(),
    "60d061d02a854122": PauliSum(("XZ",), np.ones(1), 2),
    "5c463ad29bf49668": Superstate((np.eye(4)[0],), 1.0),
}


@pytest.mark.parametrize("saved", SAVED)
def test_a_renamed_class_keeps_its_digest(saved):
    value = SAVED[saved]
    assert digest(value).startswith(saved)
    kinds = [type(value), type(value.regularization)] if type(value) is qlb.TDVA else [type(value)]
    try:
        for kind in kinds:
            kind.__qualname__ = "Renamed"
        assert digest(value).startswith(saved)
    finally:
        for kind in kinds:
            kind.__qualname__ = kind.__name__


def test_a_subclass_is_told_from_its_parent():
    class Own(qlb.Tikhonov):
        pass

    assert digest(Own()) != digest(qlb.Tikhonov())
