"""The covariates that each origin of a forecast sees at one location, as plans to forecast from."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np

from dkernel.engine.covariates.issued import Moment, first_issue, issued_column
from dkernel.engine.covariates.locations import Location, sites_of
from dkernel.engine.covariates.notes import CovariateNotes, Gap, Rejected
from dkernel.engine.covariates.scenarios import Paths, cycled, imputed, scenario_paths, uncertain_covariates
from dkernel.engine.covariates.source import Covariates, Known
from dkernel.engine.window import Window, rows_of
from dkernel.errors import InputError
from dkernel.forecasting.evaluation.metrics import known_mean
from dkernel.forecasting.plan import Plan
from dkernel.forecasting.scenarios import scenario_plans
from dkernel.forecasting.weather.blends import Blend
from dkernel.forecasting.weather.issues import error_paths

_OFFSET_DAYS, _SENSITIVE_DAYS = 30, 15


@dataclass(frozen=True)
class CovariateView:
    """Some rows of a window's plan, and what to forecast them from.

    Attributes
    ----------
    rows : ndarray of bool
    positions : slice
        Those of the window that the plans' clock covers.
    plans : list of Plan
        One, or one for each scenario of a mixture.
    is_imputed : bool
        Whether scenarios stand in for missing or rejected values.
    errors : dict
        By column, the errors of the issued forecasts on earlier days: shape (n_days, n_rows).
    """

    rows: np.ndarray
    positions: slice
    plans: list[Plan]
    is_mixture: bool = False
    is_imputed: bool = False
    errors: dict[str, np.ndarray] = field(default_factory=dict)

    @cached_property
    def perturbed(self) -> list[Plan]:
        """The first plan as it is, and then with each of a few days' `errors` added to its covariates."""
        return self._perturbed(self.plans[0])

    @cached_property
    def briefly_perturbed(self) -> list[Plan]:
        """The same without the distant past, on which a direct model's response to the errors hardly depends."""
        plan = self.plans[0]
        start = max(plan.cutoff[0] - _SENSITIVE_DAYS * plan.clock.grid.slots, 0)
        return self._perturbed(plan.between(start, len(plan.clock)))

    def _perturbed(self, plan: Plan) -> list[Plan]:
        plans, paths = [plan], error_paths(np.array(list(self.errors.values())), plan.clock.grid.step)
        for day in np.pad(paths, [(0, 0), (0, 0), (plan.origin[0], 0)]).swapaxes(0, 1) if paths.any() else ():
            changed = {name: plan.covariates[name] + path for name, path in zip(self.errors, day, strict=True)}
            plans.append(plan.with_covariates({**plan.covariates, **changed}))
        return plans


def covariate_views(window: Window, location: Location, notes: CovariateNotes) -> Iterator[CovariateView]:
    """A view for each origin that has issued forecasts, scenarios or gaps, and then one for all the others."""
    plan, covariates = window.plan_at(location), window.covariates
    columns, origins = location.columns(covariates.names), plan.origin + window.first
    has_scenarios = bool(uncertain_covariates(window.forecast.scenarios, covariates.names))
    pairs = [(name, site) for name, sites in map(sites_of, columns.values()) for site in sites]
    earliest = min((first_issue(covariates, *pair, (window.first, window.stop)) for pair in pairs), default=np.inf)
    made_at = dict(zip(window.origins, window.made_at, strict=False))
    is_own = np.isin(origins, [origin for origin, second in made_at.items() if second >= earliest]) | has_scenarios
    for values in plan.covariates.values():
        is_own |= np.isnan(values[plan.target])
    for origin in np.unique(origins[is_own]).tolist():
        second = made_at[origin] if made_at.get(origin, -np.inf) >= earliest else None
        yield _Origin(window, location, origin, second, notes).view(origins == origin)
    if (plain := ~np.isin(origins, origins[is_own])).any():
        for name in filter(covariates.has_issues, covariates.names):
            notes.count(name, 0, int(plain.sum()))
        yield CovariateView(plain, slice(None), [plan if plain.all() else plan.only(plain)])
    for name, site in pairs:
        notes.rejected.update(_rejected(window, name, site))
        if site is not None and plain[-1] and _is_out(window, name, site):
            notes.out.add((name, site))


def refuse_missing_covariates(window: Window, *, screened: bool = False) -> None:
    """Raise, before any work is done, if the store lacks a covariate for steps to forecast or its scenarios.

    A covariate with sites is checked only if the window has a location. Otherwise the tasks find its gaps.
    """
    covariates, grid = window.covariates if screened else window.covariates.as_stored, window.grid
    settings, first, ticks = window.forecast.scenarios, window.origins[0], np.arange(window.origins[0], window.stop)
    uncertain, seams = uncertain_covariates(settings, covariates.names), grid.after(window.origins, settings.after)
    before_seam = ticks < seams[np.searchsorted(window.origins, ticks, "right") - 1]
    known, columns = Known(issued=max(window.made_at, default=np.inf)), window.location.columns(covariates.names)
    for name in covariates.names:
        if isinstance(columns[name], Blend) or not covariates.sites(name):
            lacking = np.isnan(_read(covariates, columns[name], known, first, window.stop))
            if len(missing := ticks[lacking & before_seam if name in uncertain else lacking]):
                gap = Gap(screened, int(missing[0]), int(missing[-1]), len(missing), name)
                raise InputError(gap.message(covariates.store))


class _Origin:
    """One origin's covariates. With a second at which it is `made_at`, they are those that had been issued by then."""

    def __init__(
        self, window: Window, location: Location, origin: int, made_at: int | None, notes: CovariateNotes
    ) -> None:
        self.window, self.origin, self.made_at, self.notes = window, origin, made_at, notes
        self.location, self.columns = location, location.columns(window.covariates.names)
        self.end = min(int(window.grid.after(origin, window.forecast.horizon)[0]), window.stop)
        self.errors: dict[str, np.ndarray] = {}
        if made_at is None:
            self.plan = window.plan_at(location)
            return
        # As far back as the window of this origin alone would go.
        first = origin - (window.origins[0] - window.first)
        self.moment = Moment(first, origin, self.end, made_at)
        values = {name: self._issued(name, window.covariates, notes) for name in self.columns}
        self.plan = _cut(window, location.region, first, origin, self.end).with_covariates(location.completed(values))

    def view(self, rows: np.ndarray) -> CovariateView:
        window, plan, at = self.window, self.plan, self.origin - self.plan.clock.first
        settings, names = window.forecast.scenarios, window.covariates.names
        uncertain = uncertain_covariates(settings, names)
        paths, filled = scenario_paths(settings, window.grid, uncertain, self._read, self.origin, self.end), Paths()
        for name in names:
            if np.isnan(own := paths.get(name, self._read(name, self.origin, self.end)[None])).any():
                filled[name] = self._imputed(name, own)
        seam = min(int(window.grid.after(self.origin, settings.after)[0]), self.end) - self.origin
        plans, paths = [plan], paths | filled
        for name in uncertain if settings.file else ():
            paths[name] = paths[name] + self._local_offset(name) * (np.arange(self.end - self.origin) >= seam)
        for extra, name, offset in self.location.offsets():
            if name in paths:
                own = plan.covariates[extra][at : self.end - plan.clock.first]
                is_known = ~np.isnan(own) & ((np.arange(len(own)) < seam) | (name not in uncertain))
                paths[extra] = np.where(is_known, own, paths[name] + offset)
        for name, errors in self.errors.items():
            if sites_of(self.columns[name])[0] in uncertain:  # From the seam on, the scenarios are the uncertainty.
                errors[:, seam:] = 0
        if paths:
            plans = scenario_plans(plan, at, dict(zip(paths, cycled(list(paths.values())), strict=True)))
        positions = slice(start := plan.clock.first - window.first, start + len(plan.clock))
        return CovariateView(rows, positions, plans, bool(paths), bool(filled), self.errors)

    def _local_offset(self, name: str) -> float:
        """A file of scenarios is for the whole fleet, so each location adds how it has lately differed from that."""
        covariates, first = self.window.covariates, self.origin - _OFFSET_DAYS * self.window.grid.slots
        if isinstance(self.columns[name], str) or covariates.store.describe(name).fill == "hold":
            return 0.0
        known = Known(*[self.made_at or self.window.grid.seconds(self.origin)] * 2)
        own = _read(covariates, self.columns[name], known, first, self.origin)
        others = (covariates.read(name, first, self.origin, site, known) for site in covariates.reference_sites(name))
        return float(np.nan_to_num(known_mean(np.array([known_mean(own - other) for other in others]))))

    def _issued(self, name: str, covariates: Covariates, notes: CovariateNotes) -> np.ndarray:
        span = self.window.first, self.window.stop
        values, errors = issued_column(covariates, self.columns[name], span, self.moment, notes)
        if errors is not None:
            self.errors.setdefault(name, errors)
        return values

    def _read(self, name: str, first: int, stop: int) -> np.ndarray:
        """The plan's own values, and before them what is stored."""
        start, known = self.plan.clock.first, Known(issued=self.made_at or self.window.known.issued)
        own = self.plan.covariates[name][max(first - start, 0) : max(stop - start, 0)]
        if first >= start:
            return own
        return np.append(_read(self.window.covariates, self.columns[name], known, first, min(start, stop)), own)

    def _imputed(self, name: str, paths: np.ndarray) -> np.ndarray:
        raw, column, lacking = self.window.covariates.as_stored, self.columns[name], np.isnan(paths[0])
        if self.made_at is None:
            stored = _read(raw, column, self.window.known, self.origin, self.end)
        else:
            stored = self._issued(name, raw, CovariateNotes())[self.origin - self.end :]
        is_rejected = not (lacking & np.isnan(stored)).any()
        ticks = (self.origin + np.flatnonzero(lacking if is_rejected else lacking & np.isnan(stored))).tolist()
        gap = Gap(is_rejected, ticks[0], ticks[-1], len(ticks), name, tuple(filter(None, sites_of(column)[1])))
        self.notes.note_gap(gap)
        filled = imputed(
            paths, lambda count: self._read(name, self.origin - count, self.origin), self.window.grid.slots
        )
        if filled is None:
            raise InputError(gap.message(raw.store))
        return filled


@lru_cache(maxsize=2)
def _cut(window: Window, region: str | None, first: int, origin: int, stop: int) -> Plan:
    """The rows of one origin, on a clock of the ticks ``first:stop``."""
    plan = rows_of(window, region)
    return plan.only(plan.origin == origin - window.first).between(first - window.first, stop - window.first)


def _read(covariates: Covariates, column: Blend | str, known: Known, first: int, stop: int) -> np.ndarray:
    return covariates.combined(column, lambda name, site: covariates.read(name, first, stop, site, known))


@lru_cache(maxsize=4096)
def _rejected(window: Window, name: str, site: str | None) -> list[Rejected]:
    findings, first = window.covariates.observations(name, site).findings, window.grid.seconds(window.first)
    return [Rejected.of(name, site, finding) for finding in findings if finding.stop > first]


@lru_cache(maxsize=4096)
def _is_out(window: Window, name: str, site: str) -> bool:
    """Whether a site lacks values of its own for the last horizon."""
    return bool(np.isnan(window.covariates.own(name, window.origins[-1], window.stop, window.known, site)).any())
