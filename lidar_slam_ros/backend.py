"""The stages after odometry, wired as the nodes wire them."""

from lidar_slam_ros.config import Config
from lidar_slam_ros.localizability.stage import LocalizabilityMonitor, Reading
from lidar_slam_ros.loop_closure.stage import LoopClosure
from lidar_slam_ros.mapping.stage import LoamMapping
from lidar_slam_ros.notices import Notices
from lidar_slam_ros.records import Correction, Keyframe, TrackedScan


class Backend:
    """Localizability, mapping and loop closure."""

    def __init__(self, config: Config) -> None:
        self.monitor = LocalizabilityMonitor(config)
        self.mapping = LoamMapping(config)
        self.loop_closure = LoopClosure(config)
        self.readings: list[Reading] = []

    def add(self, scan: TrackedScan) -> None:
        """Take the next scan."""
        self.readings.append(self.monitor.add(scan))
        self._share(self.mapping.add(scan).keyframe)

    def finish(self) -> None:
        """Bring the map up to the last scan and the graph's best solution."""
        self._share(self.mapping.finish())
        self._apply(self.loop_closure.finish())

    def notices(self) -> list[Notices]:
        """Return what each stage has to say."""
        return [stage.notices for stage in (self.monitor, self.mapping, self.loop_closure)]

    def _share(self, keyframe: Keyframe | None) -> None:
        if keyframe is not None:
            self._apply(self.loop_closure.add(keyframe))

    def _apply(self, correction: Correction | None) -> None:
        if correction is not None:
            self.mapping.correct(correction)
