"""Penalised fits along a sequence of penalties, and the choice among them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sm_cure._types import Array
from sm_cure.estimation.regularized.penalty import slopes
from sm_cure.estimation.regularized.solver import NOBODY
from sm_cure.exceptions import Note, listing
from sm_cure.inference.regularized import COLLAPSED
from sm_cure.results.regularized import RegularizedResults


@dataclass(frozen=True, eq=False)
class RegularizationPath:
    """What `regularization_path` returns. Draw it with `plots.regularization_path`.

    Attributes
    ----------
    table : DataFrame
        A row for each step: its `alpha_<submodel>`; the number of slopes in use, `n_<submodel>`; `df`, `llf` and `bic`;
        the mean `cure_rate`; and whether it `converged`. With folds, `cv_deviance` is -2 times the held-out
        log-likelihood per person, and `cv_std_err` is the standard error of its difference from the best step's.
    results : list of RegularizedResults
        The fit at each step, to all the rows.
    criterion : {"cv_deviance", "bic"}
    """

    table: pd.DataFrame
    results: list[RegularizedResults]
    criterion: str

    @property
    def params(self) -> pd.DataFrame:
        """A row for each step, and a column for each parameter."""
        return pd.DataFrame([fit.params for fit in self.results], self.table.index)

    @property
    def best_step(self) -> int:
        """The converged step with the lowest `criterion`; among equals, the first."""
        values = self.table[self.criterion].where(self.table["converged"]).to_numpy()
        if not np.isfinite(values).any():
            raise ValueError(
                f"No step of the path both converged and has a {self.criterion}. See its warnings."
            )
        return int(np.argmax(values <= np.nanmin(values) + 1e-9 * abs(np.nanmin(values))))

    @property
    def best(self) -> RegularizedResults:
        """The fit at `best_step`."""
        return self.results[self.best_step]

    def __repr__(self) -> str:
        return repr(self.table)


def _row(fit: RegularizedResults, cure_rate: float) -> dict[str, object]:
    params = fit.internals.state.params
    return {
        **{f"alpha_{key}": value for key, value in fit.alpha.items()},
        **{
            f"n_{key}": np.count_nonzero(params[index])
            for key, index in slopes(fit.internals.problem).items()
        },
        "df": fit.df_modelwc,
        "llf": fit.llf,
        "bic": fit.bic,
        "cure_rate": cure_rate,
        "converged": fit.converged,
    }


def by_bic(results: list[RegularizedResults], cure_rates: Sequence[float]) -> RegularizationPath:
    table = pd.DataFrame(map(_row, results, cure_rates)).rename_axis("step")
    return RegularizationPath(table, results, "bic")


def by_folds(path: RegularizationPath, held_out: Array, sizes: Array) -> RegularizationPath:
    """`held_out` has a row of log-likelihoods for each fold, of which `sizes` has the numbers of people."""
    deviances, shares = -2 * held_out / sizes[:, None], sizes / sizes.sum()
    table = path.table.assign(cv_deviance=shares @ deviances, cv_std_err=np.nan)
    path = RegularizationPath(table, path.results, "cv_deviance")
    if np.isfinite(table["cv_deviance"][table["converged"]]).any():
        with np.errstate(invalid="ignore"):
            gaps = deviances - deviances[:, [path.best_step]]
            table["cv_std_err"] = np.sqrt(shares @ (gaps - shares @ gaps) ** 2 / (len(sizes) - 1))
    return path


def path_notes(path: RegularizationPath, has_cure: bool) -> list[Note]:
    """What is wrong along the path, and then the best fit's own warnings."""
    table, notes = path.table, []
    collapsed = (table["cure_rate"] < NOBODY) & has_cure
    if collapsed.any():
        steps = f"{collapsed.sum()} of its {len(table)} steps ({listing(table.index[collapsed])})"
        notes.append(("FollowUpWarning", f"The path has collapsed at {steps}: nobody is cured. {COLLAPSED}"))
    failed = (~table["converged"] & ~collapsed) | table[path.criterion].isna()
    running = [note for fit in path.results for note in fit.notes if note[0] == "SeparationWarning"]
    notes += running[:1]
    if failed.any() and not running:
        text = (
            f"At the steps {listing(table.index[failed])} of the path, a fit to all the rows or to a fold did not "
            "converge, so they cannot be chosen. Raise maxiter, or use larger alphas."
        )
        notes.append(("ConvergenceWarning", text))
    if np.isfinite(table[path.criterion][table["converged"]]).any():
        notes += path.best.internals.state.notes
    return list(dict.fromkeys(notes))
