"""Named counts."""

from collections.abc import Iterator, Mapping


class Counts(Mapping[str, int]):
    """Lets a dataclass of whole numbers be read as a dict too."""

    def __getitem__(self, name: str) -> int:
        return vars(self)[name]

    def __iter__(self) -> Iterator[str]:
        return iter(vars(self))

    def __len__(self) -> int:
        return len(vars(self))
