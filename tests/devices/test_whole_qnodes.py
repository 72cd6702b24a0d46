"""No QNode with `evolve` in it is wrong in silence. `benchmarks.devices.qnodes` draws more."""

import hypothesis
import pytest
from hypothesis import strategies as st

from tests.devices.qnodes.draws import DEVICES, draw, judge


@pytest.mark.parametrize("device", DEVICES)
@hypothesis.settings(max_examples=5, phases=[hypothesis.Phase.generate])
@hypothesis.given(seed=st.integers(0, 10**6))
def test_values_and_derivatives_are_within_the_manuals_promise(device, seed):
    drawn = draw(seed, device)
    verdict = judge(drawn)
    hypothesis.assume(not verdict.refusal)
    assert len(verdict.values) and verdict.worst <= 1, drawn
