"""Start-stop rows, among which only `dose` changes.

Every row carries its person's whole path, in the columns `from <j>` and `dose <j>`. A row is then an ordinary
patient who is known to be event-free at its start.
"""

import numpy as np


def path_columns(frame, person, start):
    """The path of each row's person. Its first dose holds from time 0, and its last for ever."""
    ordered = frame.sort_values(start)
    ordered = ordered.assign(place=ordered.groupby(person).cumcount())
    wide = ordered.pivot(index=person, columns="place", values=[start, "dose"]).loc[frame[person]]
    starts, doses = wide[start].fillna(np.inf), wide["dose"].ffill(axis=1)
    columns = {f"from {j}": starts[j].to_numpy() * (j > 0) for j in starts}
    return columns | {f"dose {j}": doses[j].to_numpy() for j in doses}


def ends(frame, person, start):
    """The positions of each person's first and last rows, in the order of their ids."""
    starts = frame[start].reset_index(drop=True).groupby(frame[person].to_numpy())
    return starts.idxmin().to_numpy(), starts.idxmax().to_numpy()


def stretches(columns):
    """For each part of the paths: when it starts and stops, and the covariates during it."""
    starts = [values for name, values in columns.items() if name.startswith("from ")]
    return [
        (start, stop, columns | {"dose": columns[f"dose {j}"]})
        for j, (start, stop) in enumerate(zip(starts, [*starts[1:], np.inf]))
    ]


def accrued(parts, t):
    """What has built up by time t, and its rate then. A part is a start, a stop, and both as functions of time."""
    (_, stop, first), *later = parts
    total, rate = first(np.minimum(t, stop))
    for start, stop, curves in later:
        (high, own), low = curves(np.minimum(t, stop)), curves(np.minimum(t, start))[0]
        total = total + np.where((t > start) & (high > low), high - low, 0)
        rate = np.where(t > start, own, rate)
    return total, rate
