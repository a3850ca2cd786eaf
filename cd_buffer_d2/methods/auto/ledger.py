"""The evidence for each correction against each milder one, and the verdicts that follow from it."""

import math
from collections.abc import Sequence

import numpy as np

from .merit import Masses

# Corrections are numbered from the mildest to the strongest, and 0 is the source model.
Duel = tuple[int, int]  # a milder correction and a stronger one, which run on the same frame

# Frames' merits spread by about this much. It stands in for two frames while few have been seen, so raising
# it makes early verdicts later and safer.
USUAL_SPREAD = 0.4
# Standard errors from zero. Raising the first means fewer wrong corrections and fewer right ones. Beyond the
# second a duel is only checked now and then; raising it costs passes.
EARNED, SETTLED = 0.7, 1.5
LARGEST_VOTE = 1.0  # Raising it lets one close-up, whose only box comes or goes, outvote more frames.
MILD_ALLOWANCE = 0.2  # the merit that any change costs. Raising it keeps more harm, and more unseen help.
FEWEST_DUELS, MEMORY = 2, 32  # that a verdict rests on. Raising them steadies verdicts, and slows them.
# New frames between the duels of a settled pair. Raising them saves passes, and notices harm later.
# Only the correction in use can do harm, so the others wait longer.
AUDIT_PERIOD, IDLE_PERIOD = 24, 96
# After so many empty duels in a row, only one frame in the period has one. Raising the first, or lowering
# the second, finds rare objects sooner and costs an empty camera more passes.
PATIENCE, RESTING_PERIOD = 24, 7
OTHER_SCALE = 1.5  # a best score that grows by this much shows that the earlier votes were on noise


class Ledger:
    def __init__(self, mild: Sequence[bool]) -> None:
        """`mild` tells of each correction whether, on photographs, it only has to do no harm."""
        self.mild = mild
        self.sums = np.zeros((len(mild), len(mild), 3))  # by duel: the count, the merits and their squares
        self.won = np.zeros((len(mild), len(mild)), bool)  # by duel: whether the stronger has won
        self.waited = np.zeros(len(mild))  # by the stronger: new frames since its last duel
        self.best_score = np.zeros(())  # of any duel
        self.empties = np.zeros(())  # frames in a row on which a duel that is due found nothing to judge by
        self.on_video = np.zeros((), bool)

    def memory(self) -> dict[str, np.ndarray]:
        """By the names that stored states use."""
        verdicts = {"sums": self.sums, "won": self.won, "waited": self.waited}
        return verdicts | {"best_score": self.best_score, "empties": self.empties, "on_video": self.on_video}

    @property
    def is_resting(self) -> bool:
        return bool(self.empties >= PATIENCE)

    def is_excused(self, correction: int) -> bool:
        """Whether it need not show a gain. One camera can suffer a harm that its scores hardly show."""
        return self.mild[correction] and not self.on_video

    def winners(self, offered: Sequence[int]) -> list[int]:
        """The source model, then each correction that has beaten the one before it in this list.

        A mild one that is not among those `offered` for a frame leaves it alone, and so keeps its place.
        """
        winners = [0]
        for each in range(1, len(self.mild)):
            if self.won[winners[-1], each] and (self.mild[each] or each in offered):
                winners.append(each)
        return winners

    def choice(self, offered: Sequence[int]) -> int:
        return max((each for each in self.winners(offered) if each in offered), default=0)

    def next_duel(self, frames: int, offered: Sequence[int]) -> Duel | None:
        """Count new frames, and name the duel of the mildest of the offered corrections whose turn it is."""
        self.waited += frames
        if frames and self.is_resting and (self.empties - PATIENCE + 1) % RESTING_PERIOD:
            self.empties += 1
            return None
        winners = self.winners(offered)
        duels = ((max(milder for milder in winners if milder < each), each) for each in offered if frames)
        return next((duel for duel in duels if self.waited[duel[1]] > self._wait(duel, winners[-1])), None)

    def judge(self, duel: Duel, frames: Sequence[Masses]) -> None:
        """An empty frame neither votes nor counts as a check, so the duel stays due."""
        for masses in frames:
            if masses.best_score > OTHER_SCALE * self.best_score:
                self.sums[:], self.won[:], self.waited[:] = 0, False, IDLE_PERIOD
            self.best_score[...] = max(float(self.best_score), masses.best_score)
            merit = masses.merit(float(self.best_score))
            self.empties[...] = self.empties + 1 if merit is None else 0
            self.record(duel, [] if merit is None else [merit])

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

    def wake(self) -> None:
        """There is something to judge by again."""
        self.empties[...] = 1

    def set_on_video(self, on_video: bool) -> None:
        """Mild corrections are judged afresh by the other rule."""
        if on_video == self.on_video:
            return
        self.on_video[...] = on_video
        for milder, stronger in zip(*self.sums[..., 0].nonzero(), strict=True):
            if self.mild[stronger]:
                self.won[milder, stronger] = False
                self.won[milder, stronger] = self._verdict((milder, stronger))

    def doubt(self) -> None:
        """After a change of weather, each verdict stands on the least evidence, and is checked at once."""
        self.sums /= np.maximum(self.sums[..., :1] / FEWEST_DUELS, 1)
        self.sums[..., 0] = self.sums[..., 0].round()
        self.waited[:], self.empties[...] = IDLE_PERIOD, 0

    def _moments(self, duel: Duel) -> tuple[float, float]:
        count, merits, squares = self.sums[duel].tolist()
        mean = merits / max(count, 1)
        return mean, math.sqrt((squares - merits * mean + 2 * USUAL_SPREAD**2) / (count + 1))

    def _certainty(self, duel: Duel) -> float:
        """The stronger one's lead, in standard errors."""
        mean, spread = self._moments(duel)
        return (mean + MILD_ALLOWANCE * self.is_excused(duel[1])) * math.sqrt(self.sums[duel][0]) / spread

    def _verdict(self, duel: Duel) -> bool:
        certainty = self._certainty(duel)
        if self.is_excused(duel[1]):
            return certainty > -EARNED
        # A winner stays while it leads at all. Corrections differ in their scores, so switching has a cost.
        return self.sums[duel][0] >= FEWEST_DUELS and certainty > (0 if self.won[duel] else EARNED)

    def _wait(self, duel: Duel, in_use: int) -> float:
        count = self.sums[duel][0]
        from_the_bar = self._certainty(duel) + EARNED * self.is_excused(duel[1])
        if abs(from_the_bar) <= SETTLED or count < FEWEST_DUELS:
            # The longer a contest stays close, the less its outcome matters, so it makes way for later ones.
            is_last = duel[1] == len(self.mild) - 1 and not self.mild[duel[1]]
            return 0 if is_last and round(count) < MEMORY else count / 4
        if duel[1] < in_use:  # this duel would cost a third pass
            return IDLE_PERIOD
        return min(count**2, AUDIT_PERIOD if duel[1] == in_use else IDLE_PERIOD)
