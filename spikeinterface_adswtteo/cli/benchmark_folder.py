"""The working folder of ``adswtteo benchmark``, from which an interrupted run continues.

It lies beside the output and is called OUTPUT_unfinished. Each of its parts appears by a rename, so a part that
exists is complete, however the run ended. The folder is removed when the results have been written.
"""

import hashlib
import shutil
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from spikeinterface.core import BaseRecording, BaseSorting

from .._core.wording import FileWarning
from .._signal.neighbours import get_groups, known_locations_um
from .._signal.sampling import read_chunk, segment_lengths, spread_chunks
from ..hybrid.sorter_choice import SorterPlan
from ..hybrid.sorter_process import SorterJob, run_in_subprocess
from ..io.saved import read_saved_recording, read_saved_sorting
from ..workflows.results import to_json

HYBRID, TRUTH, SORTINGS, LOGS = "hybrid", "truth", "sortings", "logs"
_SCRATCH, _FINGERPRINT, _PLAN = "scratch", ".adswtteo-benchmark", "sorter_plan.json"
_FINGERPRINT_SAMPLES, _FINGERPRINT_CHUNKS = 20_000, 20


class WorkFolder:
    """Holds the saved hybrid, its truth, and the output and the log of each sorter that has run."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def finished_labels(self) -> list[str]:
        return sorted(plan.parent.name for plan in self.path.glob(f"{SORTINGS}/*/{_PLAN}"))

    def is_finished(self, plan: SorterPlan) -> bool:
        """Tell whether an earlier run has left the output of this sorter with these parameters."""
        stored = self.path / SORTINGS / plan.label / _PLAN
        return stored.is_file() and stored.read_text(encoding="utf-8") == to_json(plan._asdict())

    def save_hybrid(self, hybrid: BaseRecording, truth: BaseSorting, job_kwargs: dict[str, Any]) -> None:
        if not (self.path / HYBRID).exists():
            save_hybrid(self._empty_scratch(), hybrid, truth, job_kwargs)
            for name in (TRUTH, HYBRID):
                _replace_folder(self.path / _SCRATCH / name, self.path / name)

    def run_sorter(self, plan: SorterPlan, channel_ids: list[Any], n_jobs: int) -> None:
        """Run a sorter on the saved hybrid and keep its output, or raise `SorterError`."""
        (self.path / LOGS).mkdir(exist_ok=True)
        # An output with other parameters must not pass for this run's if the sorter fails.
        shutil.rmtree(self.path / SORTINGS / plan.label, ignore_errors=True)
        job = SorterJob(plan, self.path / HYBRID, channel_ids, self._empty_scratch(), n_jobs)
        output = run_in_subprocess(job, self.path / LOGS / f"{plan.label}.log")
        (output / _PLAN).write_text(to_json(plan._asdict()), encoding="utf-8")
        _replace_folder(output, self.path / SORTINGS / plan.label)

    def read_hybrid(self) -> BaseRecording:
        return read_saved_recording(self.path / HYBRID)

    def read_sorting(self, label: str) -> BaseSorting:
        return read_saved_sorting(self.path / SORTINGS / label)

    def copy_results(self, destination: Path) -> None:
        """Copy everything but the hybrid's traces, which are as large as the recording."""
        for name in (TRUTH, SORTINGS, LOGS):
            if (self.path / name).exists():
                shutil.copytree(self.path / name, destination / name)

    def remove(self) -> None:
        """Remove what a run has written. If the user has added other files, they and the folder stay."""
        for name in (_SCRATCH, SORTINGS, LOGS, HYBRID, TRUTH):
            shutil.rmtree(self.path / name, ignore_errors=True)
        (self.path / _FINGERPRINT).unlink(missing_ok=True)
        with suppress(OSError):
            self.path.rmdir()

    def _empty_scratch(self) -> Path:
        shutil.rmtree(self.path / _SCRATCH, ignore_errors=True)
        (self.path / _SCRATCH).mkdir()
        return self.path / _SCRATCH


@contextmanager
def working_beside(
    output: Path, hybrid: BaseRecording, truth: BaseSorting, *, overwrite: bool, inputs: Iterable[Path | None]
) -> Iterator[WorkFolder]:
    """Yield the working folder for this hybrid. It stays only if the block fails after a sorter has finished."""
    output = output.expanduser().resolve()
    work = WorkFolder(output.with_name(f"{output.name}_unfinished"))
    if any(path is not None and path.expanduser().resolve().is_relative_to(work.path) for path in inputs):
        raise ValueError(f"{work.path} holds an input, and is needed as the working folder. Choose another --output.")
    _claim(work, _fingerprint(hybrid, truth), overwrite)
    try:
        yield work
    except BaseException as error:
        if not work.finished_labels():
            work.remove()
            raise
        shutil.rmtree(work.path / _SCRATCH, ignore_errors=True)
        kept = (
            f"The finished sortings ({', '.join(work.finished_labels())}) are kept in {work.path}. "
            "Run the same command again to continue."
        )
        if isinstance(error, KeyboardInterrupt):
            error.add_note(kept)
        else:
            warnings.warn(kept, FileWarning, stacklevel=1)
        raise
    work.remove()


def save_hybrid(folder: Path, hybrid: BaseRecording, truth: BaseSorting, job_kwargs: dict[str, Any]) -> None:
    """Save the traces and the true spikes in SpikeInterface's formats."""
    with warnings.catch_warnings():
        # The saved traces are complete without their provenance.
        warnings.filterwarnings("ignore", "The extractor is not serializable")
        hybrid.save(folder=folder / HYBRID, verbose=False, **job_kwargs)
        truth.save(folder=folder / TRUTH)


def _claim(work: WorkFolder, fingerprint: str, overwrite: bool) -> None:
    """Create the folder, or continue in it if an earlier run made the same hybrid."""
    marker = work.path / _FINGERPRINT
    if marker.is_file():
        if marker.read_text(encoding="utf-8") == fingerprint:
            return
        if work.finished_labels() and not overwrite:
            raise FileExistsError(
                f"{work.path} holds sortings from an interrupted run on another hybrid. Repeat that run's command to "
                "finish it, discard it with --overwrite, or choose another --output."
            )
        work.remove()
    elif work.path.exists() and (not work.path.is_dir() or any(work.path.iterdir())):
        raise FileExistsError(f"{work.path} exists, and is needed as the working folder. Choose another --output.")
    work.path.mkdir(exist_ok=True)
    marker.write_text(fingerprint, encoding="utf-8")


def _fingerprint(hybrid: BaseRecording, truth: BaseSorting) -> str:
    """Hash the layout, the true spikes and excerpts of the traces, so that another hybrid's sortings are not reused."""
    layout = [hybrid.sampling_frequency, segment_lengths(hybrid), get_groups(hybrid), known_locations_um(hybrid)]
    units = [truth.get_property(name) for name in ("snr", "main_channel_id")]
    digest = hashlib.sha256(to_json([layout, units, hybrid.is_filtered()]).encode())
    digest.update(truth.to_spike_vector().tobytes())
    for chunk in spread_chunks(hybrid, _FINGERPRINT_SAMPLES, _FINGERPRINT_CHUNKS):
        digest.update(read_chunk(hybrid, chunk).tobytes())
    return digest.hexdigest()


def _replace_folder(source: Path, target: Path) -> None:
    shutil.rmtree(target, ignore_errors=True)
    target.parent.mkdir(exist_ok=True)
    source.rename(target)
