"""Three ways to hasten EM, each of which proposes a leap from its last few steps."""

import numpy as np

from glmmbin._arrays import Array

WARM_UP = 6  # plain iterations before Jansen's accelerations begin


class Plain:
    def __init__(self) -> None:
        self.steps: list[tuple[Array, Array]] = []

    def propose(self, before: Array, after: Array) -> Array | None:
        """A point to go on from instead of `after`, given one EM step; or None."""
        return None

    def reject(self) -> None:
        """Take note that the last proposal lowered the likelihood."""


class Stretch(Plain):
    """Add the last change of the estimate once more (Jansen, chapter VIII, equation 9)."""

    def propose(self, before: Array, after: Array) -> Array | None:
        self.steps.append((before, after))
        return 2 * after - self.steps[-2][1] if len(self.steps) > WARM_UP else None

    def reject(self) -> None:
        self.steps.clear()


class Aitken(Plain):
    """Aitken's delta-squared on each parameter, up to three steps' worth (Jansen, chapter IV)."""

    def propose(self, before: Array, after: Array) -> Array | None:
        self.steps.append((before, after))
        if len(self.steps) < WARM_UP or len(self.steps) % 2:
            return None
        first, second = before - self.steps[-2][0], after - before
        rate = second / first
        return after + second * np.where(np.abs(rate) < 1, np.minimum(rate / (1 - rate), 3), 0)


class Squarem(Plain):
    """Aitken's idea on the whole vector (Varadhan and Roland 2008)."""

    longest = 4.0

    def propose(self, before: Array, after: Array) -> Array | None:
        self.steps.append((before, after))
        if len(self.steps) < 3:  # the first step only settles the last leap
            return None
        origin, self.steps = self.steps[1][0], []
        first, change = before - origin, after - 2 * before + origin
        length = np.clip(
            np.nan_to_num(np.linalg.norm(first) / np.linalg.norm(change)), 1, self.longest
        )
        self.longest *= 4 if length == self.longest else 1
        return origin + 2 * length * first + length**2 * change

    def reject(self) -> None:
        self.longest = max(self.longest / 8, 2.0)


ACCELERATORS: dict[str | bool, type[Plain]] = {
    False: Plain,
    True: Squarem,
    "squarem": Squarem,
    "aitken": Aitken,
    "stretch": Stretch,
}
