"""Running the pipeline over a recording."""

import queue
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from lidar_slam_ros.checkpoints import Checkpoints
from lidar_slam_ros.config import Config
from lidar_slam_ros.errors import InputError
from lidar_slam_ros.io.recording import Recording, open_recording
from lidar_slam_ros.io.trajectory import read_tum
from lidar_slam_ros.pipeline import Pipeline
from lidar_slam_ros.records import Features, PlanarScan, PointCloud, SensorRecord
from lidar_slam_ros.results import check_writable, write_results
from lidar_slam_ros.warmup import warm_up

Item = TypeVar('Item')


def run_recording(
        recording: Path, out: Path, config: Config, *, truth: Path | None = None,
        odometry_only: bool = False, threads: int = 2, stop: threading.Event | None = None,
        announce: Callable[[str], object] = lambda text: None,
        progress: Callable[[int, int], object] = lambda done, total: None) -> dict[str, Any]:
    """Process a recording, write the results to `out`, and return the summary.

    Setting `stop` ends the reading early, and what has been computed is written.
    """
    if odometry_only and (config.prior.map_path or config.prior.mesh_path):
        raise InputError('A prior is used by mapping, which --odometry-only skips. Leave one out.')
    stop = stop or threading.Event()
    true_trajectory = None if truth is None else read_tum(truth)
    with open_recording(recording, config) as source:
        check_writable(out)
        warm_up(announce, load=False)
        start_s = time.monotonic()
        pipeline = Pipeline(config, source.static_transforms(), source.has_imu, odometry_only)
        pipeline.registration.add_description(source.robot_description())
        stream = pipeline.register(_watched(source, stop, progress))
        checkpoints = Checkpoints(out)
        pipeline.estimate(_checkpointed(_read_ahead(stream) if threads > 1 else stream, pipeline,
                                        checkpoints))
        facts = {'input': recording.absolute().name, 'topics': source.topics,
                 'interrupted': stop.is_set(), 'wall_s': time.monotonic() - start_s,
                 'warnings': list(source.warnings)}
    if not pipeline.stamps_ns:
        if stop.is_set():
            raise KeyboardInterrupt
        causes = [pipeline.registration.problem, *source.warnings, *pipeline.notices().warnings]
        raise InputError(f'No scan of {recording} could be used. ' + ' '.join(filter(None, causes)))
    if stop.is_set():
        facts['warnings'] = [*source.warnings, 'The run was interrupted, so the results cover '
                             'only the first part of the recording.']
    return write_results(out, pipeline, config, facts, true_trajectory, checkpoints)


def _checkpointed(stream: Iterable[Item], pipeline: Pipeline,
                  checkpoints: Checkpoints) -> Iterator[Item]:
    for item in stream:
        yield item
        if pipeline.backend is not None and isinstance(item, Features):
            checkpoints.offer(pipeline.backend.mapping)


def _watched(source: Recording, stop: threading.Event,
             progress: Callable[[int, int], object]) -> Iterator[SensorRecord]:
    scans = 0
    for record in source.records():
        yield record
        if isinstance(record, PointCloud | PlanarScan):
            scans += 1
            progress(scans, source.scan_count)
            if stop.is_set():
                return


def _read_ahead(stream: Iterable[Item]) -> Iterator[Item]:
    """Yield the same items, computed on another thread and handed over a scan at a time."""
    batches: queue.Queue[list[Item] | BaseException | None] = queue.Queue(maxsize=8)
    abandoned = threading.Event()

    def produce() -> None:
        batch = []
        try:
            for item in stream:
                batch.append(item)
                if isinstance(item, Features) or len(batch) > 1000:
                    batches.put(batch)
                    batch = []
                    if abandoned.is_set():
                        return
            batches.put(batch)
            batches.put(None)
        except BaseException as error:
            batches.put(error)

    producer = threading.Thread(target=produce, daemon=True)
    producer.start()
    try:
        while (batch := batches.get()) is not None:
            if isinstance(batch, BaseException):
                raise batch
            yield from batch
    finally:
        abandoned.set()
        while not batches.empty():
            batches.get()
        producer.join()
