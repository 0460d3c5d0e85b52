"""Detection in all recordings of an experiment, with shared parameters and one summary.

Recordings are opened one after another, and only their folders are kept, so memory does not grow with their number.
"""

import gc
import json
import shutil
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import count as count_from
from pathlib import Path
from typing import Any

from spikeinterface.core import BaseRecording
from spikeinterface.core.job_tools import fix_job_kwargs

from .. import __version__
from .._core.checks import check_choice, check_flag
from .._core.outputs import PathLike, adding_file, check_replaceable, check_unedited, write_csv
from .._core.wording import FileWarning, SignalWarning, count, list_ids, option
from ..detection.fixed_threshold import FixedThreshold, choose_method
from ..detection.matched.node import AdswtteoMatchedPeakDetector
from ..detection.matched.summary import shared_parameters
from ..detection.methods import DETECTORS
from ..plots.detection_report import render_overview
from ..preprocessing.chain import Preprocessing
from .detect import Opened, Plan, detect_into
from .experiment_result import OVERVIEW, RATES, RECORD, SUMMARY, ExperimentResult, read_finished
from .parts import building, check_client, count_threads, distribute, hash_of, keeping_parts
from .rates import describe_comparison, find_rate_concerns, mean_rates, noise_changes
from .results import (
    FIGURES,
    Results,
    copy_folder,
    describe_error,
    locked,
    logger,
    read_json,
    run_in_folder,
    saving_results,
    to_json,
)
from .selection import Selection
from .sources import Source, attach_stimuli, find_sources, is_single


def detect_recordings(
    recordings: Any,
    folder: PathLike | None = None,
    *,
    method: str | None = None,
    method_kwargs: Mapping[str, Any] | None = None,
    threshold_uV: float | None = None,
    threshold_from: Any = None,
    channels: Sequence[Any] | None = None,
    exclude_channels: Sequence[Any] | None = None,
    start_s: float | None = None,
    end_s: float | None = None,
    segment: int | None = None,
    stimulus_times: Any = None,
    filtered: bool | None = None,
    freq_min: float | None = None,
    freq_max: float | None = None,
    reference: str | None = None,
    spikes_mat: bool = False,
    waveforms: bool = False,
    overwrite: bool = False,
    job_kwargs: dict[str, Any] | None = None,
    client: Any = None,
    **file_options: Any,
) -> ExperimentResult:
    """Band-pass filter one or several recordings, and detect their spikes, as ``adswtteo detect`` does.

    Several recordings are searched alike, with one threshold. One that fails gives a warning and does not stop the
    others. A later call with the same ``folder`` keeps what is finished, and adds the recordings that are new.

    Parameters
    ----------
    recordings : Recording, path, or a list or a dict of them
        The recordings. The keys of a dict name them.
    folder : str or Path, optional
        The output folder. By default the results lie in a temporary folder for as long as they are in use.
    method : {"adswtteo_matched", "adswtteo"}, optional
        The detector. By default it is ``"adswtteo_matched"``, unless the threshold is fixed at an amplitude.
    method_kwargs : dict, optional
        The method's parameters. By default all have their defaults.
    threshold_uV : float, optional
        Fix the threshold at this many microvolts, and use ``"adswtteo"``. Its ``peak_sign`` chooses the sign.
    threshold_from : str, Path or Recording, optional
        Fix each channel's threshold at ``detect_threshold`` times its noise level in this baseline, and use
        ``"adswtteo"``. The baseline is the name of one of the recordings, or any path or Recording.
    channels : list, optional
        Use only the channels with these ids or names.
    exclude_channels : list, optional
        Leave out the channels with these ids or names.
    start_s : float, optional
        Start this many seconds after the first sample. ``sample_index`` and ``time_s`` then count from there.
    end_s : float, optional
        Stop this many seconds after the first sample.
    segment : int, optional
        Use only this segment.
    stimulus_times : array, DataFrame, path, or a dict of them, optional
        The times of stimuli, or pairs of a start and a stop to leave out, in seconds from the recording's first sample,
        whatever ``start_s`` is. A dict gives each recording its own, by its name or its path.
    filtered : bool, optional
        True skips the band-pass, and False forces it. By default it is skipped if a recording is filtered already.
    freq_min : float, optional
        The lower edge of the band in Hz, by default 300.
    freq_max : float, optional
        The upper edge of the band in Hz, by default 6000 or below the Nyquist frequency.
    reference : {"median", "average"}, optional
        Subtract this common reference after the band-pass.
    spikes_mat : bool, default: False
        Whether to write ``spikes.mat`` too. Only ``"adswtteo"`` measures its widths and energies.
    waveforms : bool, default: False
        Whether to write ``waveforms.npy`` too, with each spike on its own channel from 1 ms before to 1.5 ms after.
    overwrite : bool, default: False
        Whether to replace the earlier results in ``folder``, once all new ones are complete.
    job_kwargs : dict, optional
        SpikeInterface's options for chunks, workers and the progress bar. By default its global ones apply.
    client : dask.distributed.Client, optional
        Spread the recordings over this client's workers, which must be able to open their files.
    **file_options
        The arguments with which `read_recording` opens the paths, such as ``probe`` or ``sampling_frequency``.

    Returns
    -------
    ExperimentResult
        The tables of the recordings, their channels and their spikes.

    Examples
    --------
    >>> from spikeinterface.core import generate_ground_truth_recording
    >>> recording, _ = generate_ground_truth_recording(durations=[2.0], seed=0)
    >>> detect_recordings({"baseline": recording}).summary["duration_s"].to_dict()
    {'baseline': 2.0}
    """
    method = choose_method(method, method_kwargs or {}, threshold_uV, threshold_from)
    plan = Plan(
        file_options=file_options,
        selection=Selection(channels, exclude_channels, start_s, end_s, segment),
        preprocessing=Preprocessing(filtered, freq_min, freq_max, reference),
        method=check_choice("method", method, DETECTORS),
        method_kwargs=dict(method_kwargs or {}),
        spikes_mat=check_flag("spikes_mat", spikes_mat),
        waveforms=check_flag("waveforms", waveforms),
        threshold=None if threshold_uV is None else FixedThreshold.in_microvolts(threshold_uV),
        job_kwargs=fix_job_kwargs(job_kwargs or {}),
        client=client,
    )
    if spikes_mat and method == "adswtteo":
        plan.method_kwargs["with_features"] = True
    check_flag("overwrite", overwrite)
    check_client(client)

    def run(output: Path) -> ExperimentResult:
        sources = find_sources(recordings, file_options, output)
        sources = attach_stimuli(sources, stimulus_times, file_options, plan.selection)
        planned = plan if threshold_from is None else _with_baseline(plan, threshold_from, sources)
        if is_single(recordings) and not (output / RECORD).exists():
            with saving_results(output, overwrite=overwrite, inputs=[sources[0].path]) as results:
                _, opened = planned.open(sources[0])
                detect_into(results, planned, opened, planned.task(opened))
        else:
            with locked(output), keeping_parts(output) as part_for:
                _Experiment(output, planned, sources, overwrite).run(part_for)
        return ExperimentResult.load(output)

    return run_in_folder(folder, run)


def _with_baseline(plan: Plan, baseline: Any, sources: list[Source]) -> Plan:
    """Return the plan with the threshold of a baseline, which is preprocessed as the recordings are."""
    if not is_single(baseline):
        raise ValueError(f"{option('threshold_from')} must be one recording.")
    (given,) = find_sources(baseline, {}, None)
    # One of the experiment's own recordings is taken with its name and its stimuli.
    own = (one for one in sources if one.name == baseline or one.origin is baseline or one.key == given.key)
    source = next(own, given)
    with warnings.catch_warnings(action="ignore"):  # Those of the experiment's recordings come with their detection.
        threshold = FixedThreshold.from_baseline(source.name, plan.open(source)[1].recording, plan.method_kwargs)
    return replace(plan, threshold=threshold)


class _Experiment:
    """One call's work on the folder of an experiment. ``record`` is the content of experiment.json."""

    def __init__(self, output: Path, plan: Plan, sources: list[Source], overwrite: bool) -> None:
        self.output, self.plan = output, plan
        self.errors: dict[str, str] = {}  # By the recording's name.
        settings = json.loads(to_json({"version": __version__, **plan.settings}))
        earlier = self._read_earlier_record(settings, overwrite)
        self.folders: dict[str, str] = earlier["folders"]
        has_results = bool(self.folders)
        sources = [self._with_own_folder(source) for source in sources]

        finished = {} if overwrite else read_finished(output, earlier)
        self.todo = [one for one in sources if one.name not in finished or self._has_changed(one, finished[one.name])]
        for source in self.todo:
            check_replaceable(output / source.name, overwrite=True)
        # As long as one earlier result stays, the others must be searched as it was.
        is_continued = bool(finished.keys() - {source.name for source in self.todo})
        shared = earlier["shared"] if is_continued else self._choose_shared_parameters()
        self.record = {"settings": settings, "shared": shared, "hash": hash_of(to_json([settings, shared]))}
        self.is_replacing = overwrite or (has_results and not is_continued)

    def run(self, part_for: Callable[..., Path]) -> None:
        """Put each result in place when it is finished. Those that replace an experiment wait until all are."""
        parts = self._detect_all(part_for)
        if self.is_replacing:
            finished = list(parts)
            if not finished or any((self.output / name).exists() for name in self.errors):
                raise ValueError(f"No output was replaced, because a recording failed. {self._list_errors()}")
            parts = iter(finished)
        try:
            for name, part in parts:
                self._write_record()
                copy_folder(part, self.output / name, overwrite=True)
                shutil.rmtree(part)
        except KeyboardInterrupt as interrupt:
            interrupt.add_note(f"Any finished recordings are in {self.output}. Repeat the call to continue.")
            raise
        finally:
            if (self.output / RECORD).exists():
                self._write_summary()
        if not (self.output / RECORD).exists():
            raise ValueError(f"Every recording failed. {self._list_errors()}")
        for name, error in self.errors.items():
            warnings.warn(f"{name} failed. {error}", FileWarning, stacklevel=1)

    def _list_errors(self) -> str:
        names_by_error = defaultdict(list)
        for name, error in self.errors.items():
            names_by_error[error].append(name)
        return " ".join(f"{list_ids(names)}: {error}" for error, names in names_by_error.items())

    def _read_earlier_record(self, settings: dict[str, Any], overwrite: bool) -> dict[str, Any]:
        """Return the record of the folders that exist. Refuse to mix results that were made with other settings."""
        if not (self.output / RECORD).exists():
            if self.output.exists() and any(not path.name.startswith(".") for path in self.output.iterdir()):
                raise FileExistsError(
                    f"{self.output} exists and is not an earlier output for several recordings, so it is never "
                    "replaced. Choose another output."
                )
            return {"folders": {}}
        check_unedited(self.output, [SUMMARY, RATES, OVERVIEW])
        record = read_json(self.output / RECORD)
        record["folders"] = {key: name for key, name in record["folders"].items() if (self.output / name).exists()}
        earlier = record["settings"] if "hash" in record else settings | {"version": "0.3 or earlier"}
        differing = [name for name in settings | earlier if settings.get(name) != earlier.get(name)]
        if differing and record["folders"] and not overwrite:
            raise FileExistsError(
                f"The results in {self.output} were made with other settings ({', '.join(differing)}), which {RECORD} "
                f"lists. Use the same ones, choose another output, or start again with {option('overwrite', True)}."
            )
        return record

    def _with_own_folder(self, source: Source) -> Source:
        """Return the source with the name of its folder, which an earlier call may have chosen."""
        if source.key not in self.folders:
            # Windows and macOS do not tell upper from lower case.
            taken = [RECORD, SUMMARY, RATES, OVERVIEW, FIGURES, *self.folders.values()]
            taken += [path.name for path in self.output.glob("*")]
            names = (source.name if number == 1 else f"{source.name}_{number}" for number in count_from(1))
            self.folders[source.key] = next(name for name in names if name.casefold() not in map(str.casefold, taken))
        return source._replace(name=self.folders[source.key])

    def _has_changed(self, source: Source, stored: dict[str, Any]) -> bool:
        try:
            with warnings.catch_warnings(action="ignore"):
                has_changed = source.fingerprint(source.open(self.plan.file_options)) != stored["fingerprint"]
        except Exception as error:
            self.errors[source.name] = describe_error(error)
            return False
        logger.info("%s: %s", source.name, "has changed" if has_changed else "finished in an earlier call")
        return has_changed

    def _choose_shared_parameters(self) -> dict[str, Any]:
        """Learn a matched filter from each recording, and return the parameters with which all are searched."""

        def tasks() -> Iterator[tuple[str, Callable[[], Any]]]:
            job_kwargs = self.plan.job_kwargs | ({"n_jobs": 1, "progress_bar": False} if self.plan.client else {})
            for source in self.todo:
                with suppress(Exception):
                    recording = self.plan.open(source)[1].recording
                    yield source.name, partial(_learn, recording, {"job_kwargs": job_kwargs} | self.plan.method_kwargs)

        matched_filters = []
        if self.plan.method == "adswtteo_matched":
            logger.info("Choosing the parameters that the recordings share.")
            # A recording's errors and warnings come again when its spikes are detected, and are reported then.
            with warnings.catch_warnings(action="ignore"):
                for _, learn in distribute(tasks(), self.plan.client):
                    with suppress(Exception):
                        matched_filters.append(learn())
                    gc.collect()  # A Recording has reference cycles, which would keep it in memory.
        method_kwargs = shared_parameters(matched_filters) if matched_filters else {}
        return {"method_kwargs": method_kwargs, "num_recordings": len(matched_filters)}

    def _detect_all(self, part_for: Callable[..., Path]) -> Iterator[tuple[str, Path]]:
        """Yield the name and the finished part of each recording that does not fail."""
        shared = self.record["shared"]
        plan = replace(self.plan, method_kwargs=shared["method_kwargs"] | self.plan.method_kwargs)
        facts = {}
        if shared["method_kwargs"] and "detect_threshold" not in self.plan.method_kwargs:
            pooled = f"chosen from the pooled scores of {count(shared['num_recordings'], 'recording')}"
            facts["threshold"] = f"{plan.method_kwargs['detect_threshold']:.3g} on the score, {pooled}"
        # Each worker takes whole recordings, unless they are too few. Then all workers share each recording's files.
        is_spread = plan.client is not None and (
            len(self.todo) >= count_threads(plan.client) or not all(source.path for source in self.todo)
        )

        def tasks() -> Iterator[tuple[tuple[Opened, Path], Callable[[], Any]]]:
            for source in self.todo:
                try:
                    whole, opened = plan.open(source, prefix=f"{source.name}: ")
                    identity = {"experiment_hash": self.record["hash"], "fingerprint": source.fingerprint(whole)}
                except Exception as error:
                    self.errors[source.name] = describe_error(error)
                    continue
                opened = opened._replace(parameters=opened.parameters | identity, facts=opened.facts | facts)
                part = part_for(identity, source.key, source.name)
                task = part.exists if part.exists() else plan.task(opened, is_on_one_worker=is_spread)
                yield (opened, part), task

        for number, ((opened, part), task) in enumerate(distribute(tasks(), plan.client if is_spread else None), 1):
            name = opened.source.name
            try:
                if not part.exists():
                    with building(part) as scratch, saving_results(scratch, overwrite=False) as results:
                        detect_into(results, plan, opened, task, prefix=f"{name}: ")
            except Exception as error:
                self.errors[name] = describe_error(error)
            else:
                num_spikes = read_json(part / "parameters.json")["summary"]["num_spikes"]
                logger.info("[%d/%d] %s: %s", number, len(self.todo), name, count(num_spikes, "spike"))
                yield name, part
            gc.collect()

    def _write_record(self, comparison: dict[str, Any] | None = None) -> None:
        """The ``comparison`` of the rates is left out while recordings change, so that it is never out of date."""
        record = self.record | {"folders": self.folders, "errors": self.errors, "comparison": comparison or {}}
        with adding_file(self.output, RECORD) as path:
            path.write_text(to_json(record), encoding="utf-8")

    def _write_summary(self) -> None:
        """Compare the rates of all finished recordings, and write the tables and the overview."""
        self._write_record()
        result = ExperimentResult.load(self.output)
        if result.summary["num_spikes"].isna().all():  # The run ended before its first recording was in place.
            return
        rates = result.rates
        self._write_record({"rates_hz": mean_rates(rates).to_dict(), "facts": describe_comparison(rates)})
        result = ExperimentResult.load(self.output)
        result.rates = rates
        summary = result.summary.reset_index(names="folder")[["path", "folder", *result.summary.columns[1:]]]
        for name, table in ((RATES, rates), (SUMMARY, summary.replace({"warnings": "\n"}, " ", regex=True))):
            with adding_file(self.output, name) as path:
                write_csv(path, table)

        notes = find_rate_concerns(rates)
        page = partial(
            render_overview,
            summary,
            noise_changes(rates),
            result.plot,
            links={path.parent.name: f"{path.parent.name}/report.html" for path in self.output.glob("*/report.html")},
            title=f"Spikes in {self.output.name}",
            facts={"method": self.plan.method, **result.facts},
            notes=notes,
        )
        results = Results(self.output, self.output)
        results.add_page(OVERVIEW, page)
        results.draw()
        for note in notes:
            warnings.warn(note, SignalWarning, stacklevel=1)


def _learn(recording: BaseRecording, method_kwargs: dict[str, Any]) -> Any:
    return AdswtteoMatchedPeakDetector(recording, **method_kwargs).matched_filter
