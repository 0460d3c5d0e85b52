"""What the BEER pictures take: a result, an analyzer, or one or several comparisons."""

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
    several = (
        result.values() if isinstance(result, Mapping) else result if isinstance(result, list | tuple) else [result]
    )
    if not several or not all(isinstance(one, BeerComparison) for one in several):
        raise TypeError(
            "result must be what compare_sorter_to_beer returns, or a list or dict of those, got "
            f"{type(result).__name__}. The pictures of one unit also take the result of compute_beer."
        )
    names = [str(name) for name in (result if isinstance(result, Mapping) else (one.sorting2_name for one in several))]
    unique = [f"{name} {index + 1}" if names.count(name) > 1 else name for index, name in enumerate(names)]
    return dict(zip(unique, several, strict=True))


def unpack(result: Any) -> tuple[BeerResult, dict[str, BeerComparison]]:
    result = as_result(result)
    if isinstance(result, BeerResult):
        return result, {}
    comparisons = _comparisons_by_name(result)
    first, *others = (comparison.beer for comparison in comparisons.values())
    if not all(other is first or other.summary.equals(first.summary) for other in others):
        raise ValueError("Comparisons that share a unit's picture must share their BEER. Pass the same beer to each.")
    return first, comparisons


def tables_of(result: Any) -> dict[str, "pd.DataFrame"]:
    if "sorter_error" not in getattr(result, "columns", ()):
        return {name: one.get_beer_performance() for name, one in _comparisons_by_name(result).items()}
    if result.index.nlevels == 1:
        return {"sorter": result}
    names = np.array([", ".join(map(str, key[:-1])) for key in result.index])
    return {name: result[names == name] for name in dict.fromkeys(names.tolist())}


def choose_unit(beer: BeerResult, unit_id: Any) -> Any:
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
    unit = beer._units[unit_id]
    return unit.details.floor if unit.details and unit.sign and unit.status != "too few spikes" else None
