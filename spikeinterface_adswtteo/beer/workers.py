"""Running BEER's stages on the workers that ``job_kwargs`` ask for, under a single progress bar."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from spikeinterface.core import BaseRecording
from tqdm.auto import tqdm

from .._signal.parallel import Item, Result, map_in_order, resolve_job_kwargs


@dataclass(frozen=True)
class Workers:
    recording: BaseRecording
    job_kwargs: dict[str, Any]
    bar: tqdm

    def map(
        self, function: Callable[[Item], Result], items: Sequence[Item], stage: str, percent: float
    ) -> Iterator[Result]:
        """Yield ``function(item)`` in order. The bar shows the name of the ``stage``, and advances by ``percent``."""
        self.announce(stage)
        for result in map_in_order(function, items, self.recording, self.job_kwargs):
            self.bar.update(min(percent / len(items), self.bar.total - self.bar.n))
            yield result

    def announce(self, stage: str) -> None:
        self.bar.set_postfix_str(stage)


@contextmanager
def start_workers(recording: BaseRecording, job_kwargs: dict[str, Any] | None, title: str) -> Iterator[Workers]:
    """Open the progress bar, and complete it when the block ends without an error."""
    job_kwargs = resolve_job_kwargs(job_kwargs)
    bar_format = "{l_bar}{bar}| {elapsed}{postfix}"
    with tqdm(total=100, desc=title, bar_format=bar_format, disable=not job_kwargs["progress_bar"]) as bar:
        yield Workers(recording, job_kwargs, bar)
        bar.n = bar.total
        bar.set_postfix_str("")
