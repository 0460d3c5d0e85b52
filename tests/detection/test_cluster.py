import os
import signal
import threading
import time

import numpy as np
import pytest

import spikeinterface_adswtteo as sa

from .signals import as_recording, planted_traces

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


def test_a_cluster_returns_exactly_the_local_peaks(client, method, ground_truth):
    arguments = sa.fast_bandpass(ground_truth[0]), method, {"radius_um": 50}, {"chunk_size": 4000}
    local, remote = sa.run_detection(*arguments), sa.run_detection(*arguments, client=client)
    assert len(local.peaks) > 100
    np.testing.assert_array_equal(remote.peaks, local.peaks)
    np.testing.assert_array_equal(remote.sorting.to_spike_vector(), local.sorting.to_spike_vector())


def test_a_recording_in_memory_is_refused(client):
    with pytest.raises(ValueError, match="only in memory"):
        sa.detect_spikes(sa.fast_bandpass(as_recording(planted_traces())), client=client)


def test_the_peaks_survive_a_worker_killed_midway(client, ground_truth):
    arguments = sa.fast_bandpass(ground_truth[0]), "adswtteo", {"radius_um": 50}, {"chunk_size": 150}
    process_ids = client.run(os.getpid)
    killed = []

    def kill_a_busy_worker():
        for _ in range(3000):
            processing = client.processing()
            busy = [worker for worker, keys in processing.items() if any("detect" in key for key in keys)]
            if busy:
                os.kill(process_ids[busy[0]], getattr(signal, "SIGKILL", signal.SIGTERM))
                killed.append(busy[0])
                return
            time.sleep(0.01)

    killer = threading.Thread(target=kill_a_busy_worker)
    killer.start()
    peaks = sa.run_detection(*arguments, client=client).peaks
    killer.join()
    assert killed
    np.testing.assert_array_equal(peaks, sa.run_detection(*arguments).peaks)
