"""Ties: labels that say which blocks share their angles, so that a circuit keeps a symmetry."""

from collections.abc import Callable, Hashable, Iterable, Sequence

from pennylane_lindblad.circuits.blocks import ANCILLA, Block

Tie = Callable[[Sequence[Block]], list[Hashable]]
"""Gives equal labels to the blocks that are to share their angles."""


def rounded_angles(block: Block) -> tuple[float, ...]:
    """A block's angles, without the digits that rounding changes."""
    return tuple(round(angle, 9) for angle in block.angles)


def any_shared(labels: Sequence[Hashable] | None) -> bool:
    """Whether any two blocks have the same label."""
    return labels is not None and len(set(labels)) < len(labels)


def symmetric_ties(blocks: Iterable[Block], orbits: Sequence[Hashable]) -> list[Hashable]:
    """Tie the blocks that have equal angles, and whose sites have equal histories.

    A site's history starts as its orbit under the symmetry, and takes in each block on the site.
    """
    numbers: dict[Hashable, int] = {}

    def number(key: Hashable) -> int:
        """The same integer for equal keys, which keeps the histories from growing."""
        return numbers.setdefault(key, len(numbers))

    def initial_history(site: int) -> int:
        # The ancilla starts with the history of orbit 0.
        return number(("start", 0 if site == ANCILLA else orbits[site]))

    histories: dict[int, int] = {}
    labels: list[Hashable] = []
    for block in blocks:
        inputs = [histories.get(site, initial_history(site)) for site in block.sites]
        # Only a CNOT tells its two sites apart.
        is_directed = block.kind == "link"
        ordered = inputs if is_directed else sorted(inputs)
        label = number((block.kind, *ordered, rounded_angles(block)))
        labels.append(label)
        for place, (site, history) in enumerate(zip(block.sites, inputs, strict=True)):
            histories[site] = number((label, history, place if is_directed else 0))
    return labels
