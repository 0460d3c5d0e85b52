"""BEER as an extension of a SortingAnalyzer whose units are the true ones."""

import inspect
import io
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from spikeinterface.core import SortingAnalyzer
from spikeinterface.core.sortinganalyzer import AnalyzerExtension

import spikeinterface_adswtteo as sa  # This module loads with the package, and the rest of BEER only on first use.

if TYPE_CHECKING:
    import pandas as pd

    from .results.result import BeerResult

_NOT_PARAMETERS = ("recording", "gt_sorting", "unit_ids", "peaks", "job_kwargs")


class ComputeBeer(AnalyzerExtension):
    """``analyzer.compute("beer")`` takes the options of `compute_beer`, apart from ``unit_ids`` and ``peaks``.

    ``get_data()`` gives the summary, and ``get_result()`` the whole `BeerResult`.
    """

    extension_name = "beer"
    need_recording = need_job_kwargs = True

    def get_result(self) -> "BeerResult":
        from .results.result import read_result

        if "result" not in self.data:
            raise ValueError('This SortingAnalyzer has changed since BEER was computed. Call compute("beer") again.')
        file = io.BytesIO(np.asarray(self.data["result"][:]).tobytes())
        return read_result(file, "The SortingAnalyzer's BEER")[0]

    @classmethod
    def get_default_params(cls) -> dict[str, Any]:
        parameters = inspect.signature(sa.compute_beer).parameters
        return {name: value.default for name, value in parameters.items() if name not in _NOT_PARAMETERS}

    def _set_params(self, **params: Any) -> dict[str, Any]:
        defaults = self.get_default_params()
        if params.keys() - defaults.keys() or not isinstance(params.get("classifier", ""), str):
            raise ValueError(
                f'compute("beer") saves its options, and so takes only plain values of {", ".join(defaults)}; got '
                f"{', '.join(params)}. For anything else, call compute_beer(analyzer, ...)."
            )
        return defaults | params

    def _run(self, verbose: bool = False, **job_kwargs: Any) -> None:
        self.data = _as_data(sa.compute_beer(self.sorting_analyzer, **self.params, job_kwargs=job_kwargs))

    def _get_data(self) -> "pd.DataFrame":
        return self.get_result().summary

    def _select_units_extension_data(self, unit_ids: Any) -> dict[str, np.ndarray]:
        if not self.data or not len(unit_ids):
            return {}
        beer = self.get_result()
        units = {unit_id: beer._units[unit_id] for unit_id in map(beer._resolve_unit_id, unit_ids)}
        return _as_data(replace(beer, _units=units))

    def _select_channels_extension_data(self, channel_ids: Any) -> dict[str, np.ndarray]:
        return {}  # The errors were estimated on all channels, so they no longer apply.

    def _merge_extension_data(
        self, changes: Any, new_ids: Any, analyzer: SortingAnalyzer, *_: Any, verbose: bool = False, **job_kwargs: Any
    ) -> dict[str, np.ndarray]:
        """Compute all units again. A unit's errors depend on its neighbours, so none survive a merge or a split."""
        if not analyzer.has_recording() and not analyzer.has_temporary_recording():
            return {}
        return _as_data(sa.compute_beer(analyzer, **self.params, job_kwargs=job_kwargs))

    _split_extension_data = _merge_extension_data


def _as_data(beer: "BeerResult") -> dict[str, np.ndarray]:
    """Return the bytes of a saved result, which every analyzer format can store without a pickle."""
    from .results.result import to_bytes

    return {"result": np.frombuffer(to_bytes(beer), dtype=np.uint8)}


def as_result(source: Any) -> Any:
    """Return a SortingAnalyzer's BEER, and anything else as it is."""
    if not isinstance(source, SortingAnalyzer):
        return source
    extension = source.get_extension("beer")
    if extension is None:
        raise ValueError('This SortingAnalyzer has no BEER yet. Call analyzer.compute("beer") first.')
    return extension.get_result()
