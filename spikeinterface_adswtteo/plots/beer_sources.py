"""Unpacking what the BEER plots accept (a result, an analyzer, comparisons or a table), and wording their titles."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..beer.extension import as_result
from ..beer.model.error_rates import Decisions
from ..beer.model.estimate import BeerEstimate
from ..beer.results.comparison import BeerComparison
from ..beer.results.result import BeerResult
from .beer_panels import escape_label

if TYPE_CHECKING:
    import pandas as pd


def _comparisons_by_name(result: Any) -> dict[str, BeerComparison]:
    """Name each comparison by its key in a dict, or else by its ``tested_name``. Equal names get a number."""
    comparisons = (
        result.values() if isinstance(result, Mapping) else result if isinstance(result, list | tuple) else [result]
    )
    if not comparisons or not all(isinstance(one, BeerComparison) for one in comparisons):
        raise TypeError(
            "result must be what compare_sorter_to_beer returns, or a list or dict of those, got "
            f"{type(result).__name__}. The pictures of one unit also take the result of compute_beer."
        )
    keys = result if isinstance(result, Mapping) else [one.sorting2_name for one in comparisons]
    names = [str(key) for key in keys]
    unique = [f"{name} {index + 1}" if names.count(name) > 1 else name for index, name in enumerate(names)]
    return dict(zip(unique, comparisons, strict=True))


def unpack(result: Any) -> tuple[BeerResult, dict[str, BeerComparison]]:
    """Return the BEER result, and the comparisons by name if there are any."""
    result = as_result(result)
    if isinstance(result, BeerResult):
        return result, {}
    comparisons = _comparisons_by_name(result)
    first, *others = (comparison.beer for comparison in comparisons.values())
    if not all(other is first or other.summary.equals(first.summary) for other in others):
        raise ValueError(
            "The comparisons have different BEER results, so they cannot be shown together. Compute BEER once, and "
            "pass it to each call of compare_sorter_to_beer as beer."
        )
    return first, comparisons


def tables_of(result: Any) -> dict[str, "pd.DataFrame"]:
    """Return each sorter's table of ``get_beer_performance``, from comparisons or from the table of a study."""
    if "sorter_error" not in getattr(result, "columns", ()):
        return {name: one.get_beer_performance() for name, one in _comparisons_by_name(result).items()}
    if result.index.nlevels == 1:
        return {"sorter": result}
    names = np.array([name_of_case(key[:-1]) for key in result.index])
    return {name: result[names == name] for name in dict.fromkeys(names.tolist())}


def name_of_case(key: Any) -> str:
    """Return the key of a study's case, which is a string or a tuple, as text."""
    return ", ".join(map(str, key)) if isinstance(key, tuple) else str(key)


def choose_unit(beer: BeerResult, unit_id: Any) -> Any:
    """Return the id of the unit that was asked for, or else of the first unit that has an estimate."""
    if unit_id is not None:
        return beer._resolve_unit_id(unit_id)
    return next((one for one, unit in beer._units.items() if unit.estimate._plane is not None), beer.unit_ids[0])


def describe(estimate: BeerEstimate) -> str:
    low, high = estimate.error_interval
    return f"BEER {estimate.error:.1%} ({low:.1%} to {high:.1%}) on {estimate.num_spikes:,} spikes"


def headline_of(beer: BeerResult, unit_id: Any) -> str:
    unit = beer._units[unit_id]
    parts = [describe(unit.estimate)] if unit.estimate._plane is not None else []
    parts += [f"floor {floor.rates()['error']:.1%}"] if (floor := floor_of(beer, unit_id)) else []
    return f"Unit {escape_label(unit_id)}: " + "; ".join(parts + ([] if unit.status == "ok" else [unit.status]))


def floor_of(beer: BeerResult, unit_id: Any) -> Decisions | None:
    """Return the spikes that the floor accepted, or None if the unit has no floor."""
    unit = beer._units[unit_id]
    return unit.details.floor if unit.details and unit.sign and unit.status != "too few spikes" else None
