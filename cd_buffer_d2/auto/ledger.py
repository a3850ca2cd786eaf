"""The evidence for each correction against each milder one, and the verdicts that follow from it."""

import math
from collections.abc import Sequence

import numpy as np

# An arm is a way to run the model. Arm 0 is the source model, and later ones are ever stronger corrections.
Duel = tuple[int, int]  # the holder, and the stronger arm that challenges it

# Frames' merits spread by about this much. It stands in for two frames while few have been seen.
USUAL_SPREAD = 0.4
EARNED, SETTLED = 0.7, 1.5  # standard errors from zero: to be used, and to be checked only now and then
LARGEST_VOTE = 1.0  # or one close-up, whose only box comes or goes, would outvote many frames
MILD_ALLOWANCE = 0.2  # the merit that any change to a frame costs by moving the scores about
FEWEST_DUELS, MEMORY = 2, 32  # that a verdict rests on
# New frames between the duels of a settled pair. Only the arm in use can do harm, so the others wait longer.
AUDIT_PERIOD, IDLE_PERIOD = 24, 96


class Ledger:
    def __init__(self, mild: Sequence[bool]) -> None:
        """`mild` tells of each arm whether it only has to do no harm."""
        self.mild = mild
        self.sums = np.zeros((len(mild), len(mild), 3))  # by duel: the count, the merits and their squares
        self.won = np.zeros((len(mild), len(mild)), bool)  # by duel: the verdict
        self.waited = np.zeros(len(mild))  # by challenger: new frames since its last duel

    def holders(self, offered: Sequence[int]) -> list[int]:
        """The source model, then each arm that has beaten the one before it in this list.

        A mild arm that is not among those `offered` for a frame leaves it alone, and so keeps its place.
        """
        holders = [0]
        for arm in range(1, len(self.mild)):
            if self.won[holders[-1], arm] and (self.mild[arm] or arm in offered):
                holders.append(arm)
        return holders

    def choice(self, offered: Sequence[int]) -> int:
        return max((arm for arm in self.holders(offered) if arm in offered), default=0)

    def next_duel(self, frames: int, offered: Sequence[int]) -> Duel | None:
        """Count new frames, and name the mildest of the offered arms whose turn it is."""
        self.waited += frames
        holders = self.holders(offered)
        duels = ((max(holder for holder in holders if holder < arm), arm) for arm in offered if frames)
        return next((duel for duel in duels if self.waited[duel[1]] > self._wait(duel, holders[-1])), None)

    def record(self, duel: Duel, merits: Sequence[float]) -> None:
        sums = self.sums[duel]
        for merit in np.clip(merits, -LARGEST_VOTE, LARGEST_VOTE):
            # A frame that speaks strongly against the verdict may be the first of many: look again at once.
            surprise = (merit - self._moments(duel)[0]) * (-1 if self.won[duel] else 1)
            surprising = sums[0] > 0 and surprise > 2 * USUAL_SPREAD
            self.waited[duel[1]] = IDLE_PERIOD if surprising else 0
            sums += (1, merit, merit**2)
            sums *= min(MEMORY / sums[0], 1)
            self.won[duel] = self._verdict(duel)

    def doubt(self) -> None:
        """After a change of weather, each verdict stands on the least evidence, and is checked at once."""
        self.sums /= np.maximum(self.sums[..., :1] / FEWEST_DUELS, 1)
        self.sums[..., 0] = self.sums[..., 0].round()
        self.waited[:] = IDLE_PERIOD

    def _moments(self, duel: Duel) -> tuple[float, float]:
        count, merits, squares = self.sums[duel].tolist()
        mean = merits / max(count, 1)
        return mean, math.sqrt((squares - merits * mean + 2 * USUAL_SPREAD**2) / (count + 1))

    def _certainty(self, duel: Duel) -> float:
        """The challenger's lead, in standard errors."""
        mean, spread = self._moments(duel)
        return (mean + MILD_ALLOWANCE * self.mild[duel[1]]) * math.sqrt(self.sums[duel][0]) / spread

    def _verdict(self, duel: Duel) -> bool:
        certainty = self._certainty(duel)
        if self.mild[duel[1]]:
            return certainty > -EARNED
        # A winner stays while it leads at all. Arms score on different scales, so flicker has its own cost.
        return self.sums[duel][0] >= FEWEST_DUELS and certainty > (0 if self.won[duel] else EARNED)

    def _wait(self, duel: Duel, in_use: int) -> float:
        count = self.sums[duel][0]
        from_the_bar = self._certainty(duel) + EARNED * self.mild[duel[1]]
        if abs(from_the_bar) <= SETTLED or count < FEWEST_DUELS:
            # The longer a contest stays close, the less its outcome matters, so it makes way for later arms.
            is_last = duel[1] == len(self.mild) - 1 and not self.mild[duel[1]]
            return 0 if is_last and round(count) < MEMORY else count / 4
        if duel[1] < in_use:  # this duel would cost a third pass
            return IDLE_PERIOD
        return min(count**2, AUDIT_PERIOD if duel[1] == in_use else IDLE_PERIOD)
