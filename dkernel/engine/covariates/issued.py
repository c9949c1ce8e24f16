"""One site's covariate as an origin knew it: observations until then, and after them the latest forecast."""

from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from dkernel.engine.covariates.locations import sites_of
from dkernel.engine.covariates.notes import CovariateNotes, Rejected
from dkernel.engine.covariates.source import Covariates, Known
from dkernel.engine.covariates.stand_ins import stand_ins
from dkernel.forecasting.screening.findings import Finding
from dkernel.forecasting.weather.blends import Blend
from dkernel.forecasting.weather.issues import ARCHIVE_DAYS, corrected
from dkernel.timegrid import DAY

_SCREENED_DAYS = 60  # before the values that are wanted, so that screening has something to judge them by


class Moment(NamedTuple):
    """A forecast from the tick `origin`, which needs the ticks ``first:stop`` and is made at the second `made_at`."""

    first: int
    origin: int
    stop: int
    made_at: int


class Issued(NamedTuple):
    """What was known of a covariate at a `Moment`.

    Attributes
    ----------
    values : ndarray
        Over its ticks, without the provider's systematic error. NaN where nothing was known.
    errors : ndarray of shape (ARCHIVE_DAYS, n_leads)
        Those of the forecasts for the same leads on earlier days, latest first. NaN where they are not known.
    findings : list of Finding
    """

    values: np.ndarray
    errors: np.ndarray
    findings: list[Finding]


def first_issue(covariates: Covariates, name: str, site: str | None, span: tuple[int, int]) -> float:
    """The second of the earliest issue that has values for a `span` of ticks; infinite if there is none.

    A site with no forecasts of its own may get those of others.
    """
    if not covariates.has_issues(name):
        return np.inf
    own = _archive(covariates, name, site, span)[0]
    return -np.inf if site is not None and not len(own) else float(own.min(initial=np.inf))


def issued_column(
    covariates: Covariates, column: Blend | str, span: tuple[int, int], moment: Moment, notes: CovariateNotes
) -> tuple[np.ndarray, np.ndarray | None]:
    """A column's values at a moment, and its `Issued.errors` if it has any.

    Where no site has been issued a value, the store's values without an issue time count.
    """
    (name, sites), (first, origin, stop, made_at) = sites_of(column), moment

    def plain(_: str, site: str | None) -> np.ndarray:
        return covariates.read(name, first, stop, site, Known(issued=-np.inf))

    if not covariates.has_issues(name):
        return covariates.combined(column, plain), None
    at = partial(as_issued, covariates, name, span=span, moment=moment)
    values = {site: covariates.covered(name, site, first, made_at, lambda own: at(own).values) for site in sites}
    is_out = np.isnan(list(values.values()))
    is_lacking = is_out.sum(axis=0) >= (1 if covariates.store.describe(name).fill == "hold" else len(sites))
    for site in sites:
        notes.rejected.update(Rejected.of(name, site, finding) for finding in at(site).findings)
        if site is not None and (np.isnan(at(site).values) & ~is_lacking)[origin - first :].any():
            notes.out.add((name, site))
        if is_lacking[max(covariates.first - first, 0) :].any():
            values[site] = np.where(is_lacking & np.isnan(values[site]), plain(name, site), values[site])
    if isinstance(column, str) or not column.is_extra:
        notes.count(name, (~is_lacking[origin - first :]).sum(), stop - origin)
    errors = np.array([_errors(covariates, name, site, span, moment) for site in sites])
    # A site whose errors are not known is taken to have those of the others.
    with np.errstate(invalid="ignore"):
        errors = np.where(np.isnan(errors), np.nansum(errors, axis=0) / (~np.isnan(errors)).sum(axis=0), errors)
    weights = [1.0] if isinstance(column, str) else column.weights
    return covariates.combined(column, lambda _, site: values[site]), np.tensordot(weights, errors, 1)


def _errors(covariates: Covariates, name: str, site: str | None, span: tuple[int, int], moment: Moment) -> np.ndarray:
    """Those of a site, or else of the first of its stand-ins that has any."""
    errors = as_issued(covariates, name, site, span=span, moment=moment).errors
    for other, *_ in stand_ins(covariates, name, site, moment.made_at) if site and np.isnan(errors).all() else ():
        if not np.isnan(errors := as_issued(covariates, name, other, span=span, moment=moment).errors).all():
            break
    return errors


@lru_cache(maxsize=1024)
def as_issued(covariates: Covariates, name: str, site: str | None, *, span: tuple[int, int], moment: Moment) -> Issued:
    """What was known at one of the moments of a `span` of ticks. Nothing later bears on it, not even on screening."""
    store, grid = covariates.store, covariates.store.grid
    first, origin, stop, made_at = moment
    start, archive = min(first, origin - ARCHIVE_DAYS * grid.slots), _archive(covariates, name, site, span)
    low, high = grid.seconds(start) - _SCREENED_DAYS * DAY, store.reach(name, origin, stop)[1]
    observations = _between(_history(covariates, name, site, span), low, made_at)
    issues = _between(archive, low, high)
    table, findings = covariates.screened(
        name, covariates.overlaid(name, observations, issues[:, issues[0] <= made_at])
    )
    values = store.resampled(name, table[1:], first, stop)

    observed = store.resampled(name, table[1:, np.isinf(table[0])], start, stop)
    lags = grid.slots * np.arange(1, ARCHIVE_DAYS + 1)
    earlier = [
        _path(covariates, name, site, span, origin - lag, stop - lag, made_at - lag * grid.step)
        for lag in lags.tolist()
    ]
    outcomes = observed[np.arange(origin, stop) - start - lags[:, None]]
    path, errors = corrected(np.array([values[origin - first :], *earlier]), outcomes, grid.step)
    is_observed = ~np.isnan(observed[origin - start :])  # A late run has seen the first hours.
    values[origin - first :][~is_observed] = path[~is_observed]
    errors[:, is_observed] *= 0
    return Issued(values, errors, findings)


@lru_cache(maxsize=16384)
def _path(
    covariates: Covariates, name: str, site: str | None, span: tuple[int, int], origin: int, stop: int, made_at: int
) -> np.ndarray:
    """The forecast alone, as it stood at the second `made_at`, for the ticks ``origin:stop``."""
    issues = _between(_archive(covariates, name, site, span), *covariates.store.reach(name, origin, stop))
    if not (issues := issues[:, issues[0] <= made_at]).size:
        return np.full(stop - origin, np.nan)
    return covariates.store.resampled(name, covariates.overlaid(name, np.empty((2, 0)), issues)[1:], origin, stop)


@lru_cache(maxsize=32)
def _archive(covariates: Covariates, name: str, site: str | None, span: tuple[int, int]) -> np.ndarray:
    return covariates.issues(name, site, _seconds(covariates, name, span))


@lru_cache(maxsize=128)
def _history(covariates: Covariates, name: str, site: str | None, span: tuple[int, int]) -> np.ndarray:
    return covariates.store.history(name, site, _seconds(covariates, name, span))


def _seconds(covariates: Covariates, name: str, span: tuple[int, int]) -> tuple[int, int]:
    low, high = covariates.store.reach(name, *span)
    return low - (ARCHIVE_DAYS + _SCREENED_DAYS) * DAY, high


def _between(table: np.ndarray, low: float, high: float) -> np.ndarray:
    return table[:, slice(*np.searchsorted(table[-2], [low, high]))]
