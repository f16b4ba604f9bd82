"""Which settings a finding may tell the user to change."""

from collections.abc import Set
from dataclasses import dataclass


@dataclass(frozen=True)
class Advice:
    chosen: Set[str] | None = None  # under `learn`, the settings that the user has set even so

    def is_learnt(self, name: str) -> bool:
        return self.chosen is not None and name not in self.chosen

    @property
    def auto(self) -> str:
        """The sentence that follows advice on a setting which could be learnt."""
        if self.chosen is None:
            return " With `--config auto` (`config:=auto`), such settings are learnt from the data."
        return " A setting that is left at its default is learnt from the data."
