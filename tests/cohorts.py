"""A small cohort of start-stop rows, and its likelihood by brute force, sharing no code with the package."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from oracle import normal_grid
from scipy import special, stats

from sm_cure import CureMixture, CurePromotionTime


def cohort(n=240, seed=0, late=True, changing=True):
    """Times in whole periods. x may change once; z and the stratum s do not; each site has a frailty."""
    rng = np.random.default_rng(seed)
    site = np.arange(n) % 20
    z, s, first, second = rng.integers(0, 2, n), rng.integers(0, 2, n), *rng.normal(size=(2, n))
    second, change = second if changing else first, rng.integers(1, 4, n) + 0.5 * (rng.random(n) < 0.3)
    frailty = np.linspace(-1.6, 1.6, 20)[site]
    rate = 0.5 * np.exp(0.4 * s + frailty + 0.5 * np.array([first, second]))
    needed = rng.exponential(size=n)
    time = np.where(
        needed < rate[0] * change, needed / rate[0], change + (needed - rate[0] * change) / rate[1]
    )
    time = np.where(
        (rng.random(n) < special.expit(1.5 - z + frailty / 2)) & (time < 7 - s), np.ceil(time), np.inf
    )
    end, entry = rng.choice([2, 4, 6, 9], n), rng.integers(1, 3, n) * (rng.random(n) < 0.35) * late
    people = pd.DataFrame(
        {"id": np.arange(n), "start": entry * 1.0, "stop": np.minimum(time, end), "event": 1 * (time <= end)}
    ).assign(x=first, z=z, s=s, site=site, w=rng.integers(1, 3, n))
    split = changing & (people.start < change) & (change < people.stop)
    earlier = people[split].assign(stop=change[split], event=0)
    later = people.assign(
        start=np.where(split, change, people.start), x=np.where(change < people.stop, second, first)
    )
    rows = pd.concat([earlier, later[people.start < people.stop]]).sort_values(["id", "start"])
    return rows.reset_index(drop=True)


@dataclass(frozen=True)
class Case:
    """`kind` is "mixture", "promotion" or "none"; `odds` is the odds transform. `frailty` is "normal" or "gamma"."""

    kind: str
    baseline: str = "cox"
    ties: str = "breslow"
    strata: bool = False
    late: bool = False
    changing: bool = False
    frailty: str | None = None
    odds: bool = False
    weighted: bool = False
    x_in_latency: bool = False

    def __str__(self):
        return " ".join(name if value is True else value for name, value in vars(self).items() if value)

    def data(self):
        return cohort(late=self.late, changing=self.changing)

    def model(self, data=None):
        extra = (
            " + strata(s)" * self.strata
            + {None: "", "normal": " + (1 | site)", "gamma": " + frailty(site)"}[self.frailty]
        )
        options = {"baseline": self.baseline, "ties": self.ties, "weights": "w" if self.weighted else None}
        options |= {"id": "id"} if self.changing else {}
        data, formula = self.data() if data is None else data, "Surv(start, stop, event) ~ "
        if self.kind == "mixture":
            return CureMixture.from_formula(formula + "x" + extra, data, cure="~ z", **options)
        options["transform"] = "odds" if self.odds else "hazards"
        if self.kind == "none":
            return CurePromotionTime.from_formula(formula + "x" + extra, data, cure=False, **options)
        if self.x_in_latency:
            return CurePromotionTime.from_formula(formula + "z", data, latency="~ x" + extra, **options)
        in_theta = "~ z + x" + extra.removeprefix(" + strata(s)")
        return CurePromotionTime.from_formula(
            formula + "1" + " + strata(s)" * self.strata, data, cure=in_theta, **options
        )


class BruteForce:
    """The log-likelihood in `vector`: the fit's `params`, the logs of the free Cox jumps, and then gamma.

    Time is cut into cells at every distinct start and stop. x's coefficient is raised by gamma * `drift`(cell's end).
    """

    def __init__(self, case, fit, drift=None):
        self.case, self.names, data = case, list(fit.params.index), case.data()
        self.rows = data.assign(s=data.s * case.strata, w=data.w if case.weighted else 1)
        self.people = self.rows.groupby("id").agg(
            {
                "start": "first",
                "stop": "last",
                "event": "last",
                "z": "first",
                "s": "first",
                "site": "first",
                "w": "first",
            }
        )
        self.ends = np.unique(np.append(data.start, data.stop))[1:]
        self.drift = np.zeros(len(self.ends)) if drift is None else drift(self.ends)
        # The covariate in each cell: the first row's also holds before entry.
        self.x = np.array(
            [
                own.x.to_numpy()[np.searchsorted(own.start, self.ends).clip(1) - 1]
                for _, own in data.groupby("id")
            ]
        )
        self.centre = np.average(data.x, weights=data.event * self.rows.w)
        jumps = np.zeros(0)
        if case.baseline == "cox":
            self.table = fit.baseline.assign(stratum=fit.baseline.get("stratum", 0))
            last = ~self.table.stratum.duplicated(keep="last").to_numpy()
            self.free = np.isfinite(self.table.jump.to_numpy()) & ~(last & (case.kind == "promotion"))
            jumps = np.log(self.table.jump[self.free])
        self.estimate = np.concatenate([fit.params, jumps, [0.0]])

    def _baseline(self, params, log_jumps):
        """By stratum and cell: what the baseline accumulates, and its hazard at the cell's end."""
        if self.case.baseline == "weibull":
            suffixes = ["[s=0]", "[s=1]"] if self.case.strata else [""]
            level = [
                params.get(f"baseline_Intercept{end}", params.get("latency_Intercept")) for end in suffixes
            ]
            shape = np.exp([[params[f"baseline_log_shape{end}"]] for end in suffixes])
            total = np.exp(level)[:, None] * self.ends**shape
            return np.diff(total, prepend=0), total * shape / self.ends
        sizes, jumps = np.full(len(self.table), 1e30), np.zeros((2, len(self.ends)))
        sizes[self.free] = np.exp(log_jumps)
        if self.case.kind == "promotion":
            sizes[~self.free] = 1 - np.bincount(self.table.stratum, sizes * self.free)
        jumps[self.table.stratum, np.searchsorted(self.ends, self.table.time)] = sizes
        return jumps, jumps

    def _frailties(self, params):
        sd = next((value for name, value in params.items() if name.startswith("random")), 0.0)
        if self.case.frailty == "gamma":
            b = np.linspace(-7 * sd - 14 * sd**2, 4.5 * sd, int(30 + 90 * sd**2))
            weights = np.exp(stats.loggamma.logpdf(b, sd**-2, loc=2 * np.log(sd)))
            return b, weights / weights.sum()
        nodes, weights = (
            normal_grid(41 + int(40 * sd**2), 6.5) if self.case.frailty else (np.zeros(1), np.ones(1))
        )
        return sd * nodes, weights

    def _curves(self, params, log_jumps, gamma, b):
        """By node, person and cell: survival to the cell's end, and the density there."""
        case, people = self.case, self.people
        mass, hazard = (part[people.s] for part in self._baseline(params, log_jumps))
        slope = params.get("latency_x", params.get("incidence_x"))
        risk = np.exp(slope * self.x + gamma * self.drift * (self.x - self.centre) + b[:, None, None])
        xi = (
            params.get("incidence_Intercept", 0) + params.get("incidence_z", 0) * people.z.to_numpy()[:, None]
        )
        if case.kind == "promotion" and case.baseline != "cox" and not case.x_in_latency:
            waiting = np.exp(-np.cumsum(mass, axis=1))
            mass, hazard = -np.diff(waiting, prepend=1), hazard * waiting
        total, rate = np.cumsum(risk * mass, axis=2), risk * hazard
        if case.kind == "mixture":
            uncured = special.expit(xi) * np.exp(-total)
            if case.baseline == "cox":
                uncured = uncured * (
                    self.ends <= self.table.groupby("stratum").time.max().to_numpy()[people.s, None]
                )
            return special.expit(-xi) + uncured, uncured * rate
        if case.x_in_latency:
            total, rate = -np.expm1(-total), rate * np.exp(-total)
        total, rate = np.exp(xi) * total, np.exp(xi) * rate
        return (
            (1 / (1 + total), rate / (1 + total) ** 2)
            if case.odds
            else (np.exp(-total), rate * np.exp(-total))
        )

    def units(self, vector):
        """Each independent unit's log-likelihood, and how many times it counts."""
        params, people = dict(zip(self.names, vector)), self.people
        b, weights = self._frailties(params)
        survival, density = self._curves(params, vector[len(params) : -1], vector[-1], b)
        survival, everyone = np.dstack([np.ones(survival.shape[:2]), survival]), np.arange(len(people))
        entry, stop = (np.searchsorted(self.ends, people[name], "right") for name in ("start", "stop"))
        had = density[:, everyone, stop - 1]
        if self.case.ties == "grouped":
            had = survival[:, everyone, stop - 1] - survival[:, everyone, stop]
        with np.errstate(divide="ignore"):
            seen = np.log(np.where(people.event, had, survival[:, everyone, stop]).clip(1e-300))
            entered = np.log(survival[:, everyone, entry].clip(1e-300))
        if not self.case.frailty:
            return (seen - entered)[0], people.w.to_numpy()
        member = pd.get_dummies(people.site).to_numpy() * people.w.to_numpy()[:, None]
        return np.log(weights @ np.exp(seen @ member) / (weights @ np.exp(entered @ member))), np.ones(20)

    def __call__(self, vector):
        return np.dot(*self.units(vector))
