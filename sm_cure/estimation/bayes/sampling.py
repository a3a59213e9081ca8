"""The arguments of `fit_bayes` that say how to sample."""

from __future__ import annotations

from dataclasses import dataclass

from sm_cure import limits
from sm_cure.estimation.bayes import nuts
from sm_cure.estimation.problem import Problem
from sm_cure.exceptions import choose, count, proportion


class _DefaultDraws(int):
    """A number that can be told from the same number when the caller gives it."""


DRAWS = _DefaultDraws(1000)
MOST_THINNING = 20
"""By default a chain runs until it is good, but for at most this many iterations per kept draw."""


@dataclass(frozen=True)
class Sampling:
    """The fields are as in `fit_bayes`."""

    draws: int = DRAWS
    chains: int = 4
    sampler: str = "auto"
    tune: int | None = None
    target_accept: float | None = None
    prior_only: bool = False
    n_jobs: int | None = None
    progress: bool | None = None

    def settings(self, hard: bool) -> nuts.Settings:
        choose("sampler", self.sampler, ["auto", "nuts", "metropolis"])
        if self.sampler == "metropolis" and self.tuned:
            raise ValueError("tune and target_accept belong to NUTS, not to sampler='metropolis'.")
        return nuts.Settings(
            count("draws", self.draws, 8),
            count("tune", (600 if hard else 300) if self.tune is None else self.tune, 20),
            proportion(
                "target_accept", (0.9 if hard else 0.8) if self.target_accept is None else self.target_accept
            ),
        )

    def require_room(self, problems: list[Problem]) -> None:
        """Refuse chains that are too long or too many, if each of the problems is to be sampled so."""
        chains, settings = count("chains", self.chains), self.settings(hard=False)
        for problem in problems:
            problem.require_room()
        parameters = sum(len(problem.model.layout) for problem in problems)
        # The fixed limits come first, so that the refusal does not depend on how much memory is free.
        limits.DRAWS.require(chains, settings.draws)
        limits.DRAWN_VALUES.require(chains, settings.draws, parameters, bytes_each=40)
        limits.DRAWS.require(chains, settings.draws, bytes_each=200)
        if self.sampler != "metropolis":
            limits.TUNING.require(chains, settings.tune)
        limits.CHAIN_UNITS.require(chains, len(problems[0].study.units()[1]), bytes_each=32)

    @property
    def tuned(self) -> bool:
        return self.tune is not None or self.target_accept is not None

    @property
    def open_ended(self) -> bool:
        """Whether the length of the chains is left to their diagnostics."""
        return isinstance(self.draws, _DefaultDraws)
