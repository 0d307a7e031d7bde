"""Plays a recording through `lidar-slam live`, and prints what an outside subscriber measures.

    python benchmarks/nodes.py FLIGHT/bag --truth FLIGHT/truth.tum [--kill-mapping 20]

Latencies run from the publication of an input to the arrival of its output, by the middleware's
own timestamps, so this process reads in batches and stays out of the way. Linux only.
"""

import argparse
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from struct import unpack_from

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray
from nav_msgs.msg import Odometry
from rclpy.node import Node
from rclpy.serialization import deserialize_message
from sensor_msgs.msg import Imu, LaserScan, PointCloud2

from lidar_slam_ros.evaluation.metrics import compare
from lidar_slam_ros.io.trajectory import Trajectory, read_tum
from lidar_slam_ros.nodes.catalog import NODES
from lidar_slam_ros.nodes.inputs import DEEP, qos, ros_context
from lidar_slam_ros.nodes.streams import read_motion

COMMAND = [sys.executable, '-m', 'lidar_slam_ros']
SENSORS = {'imu': Imu, 'points': PointCloud2, 'scan': LaserScan}
OUTPUTS = {'odom': Odometry, 'mapping/odom': Odometry, '/diagnostics': DiagnosticArray}


class Listener(Node):
    """Keeps each message's stamp, its times of sending and arrival, and the outputs' bytes."""

    def __init__(self) -> None:
        super().__init__('benchmark')
        self._readers = {
            topic: self.create_subscription(
                kind, topic, lambda data: None,
                qos(20 if topic == 'points' else DEEP, reliable=topic in OUTPUTS), raw=True)
            for topic, kind in (SENSORS | OUTPUTS).items()}
        self.times_ns: dict[str, list[tuple[int, int, int]]] = {t: [] for t in self._readers}
        self.data: dict[str, list[bytes]] = {topic: [] for topic in OUTPUTS}

    def read(self) -> None:
        for topic, reader in self._readers.items():
            while taken := reader.handle.take_message(reader.msg_type, True):
                data, info = taken
                seconds, nanoseconds = unpack_from('<iI', data, 4)
                self.times_ns[topic].append((seconds * 10**9 + nanoseconds,
                                             info['source_timestamp'], info['received_timestamp']))
                if topic in OUTPUTS:
                    self.data[topic].append(data)

    def table(self, topic: str) -> np.ndarray:
        return np.array(self.times_ns[topic], np.int64).reshape(-1, 3)

    def trajectory(self, topic: str) -> Trajectory:
        motions = list(map(read_motion, self.data[topic]))
        return Trajectory(np.array([motion.stamp_ns for motion in motions], np.int64),
                          np.array([motion.odom_from_base for motion in motions]))

    def statuses(self) -> dict[str, dict[str, str]]:
        return {status.name: {pair.key: pair.value for pair in status.values}
                for data in self.data['/diagnostics']
                for status in deserialize_message(data, DiagnosticArray).status}


def nodes_of(parent: int) -> dict[str, int]:
    """Return the process of each node that `live` has started."""
    found = {}
    for stat in Path('/proc').glob('[0-9]*/stat'):
        try:
            if int(stat.read_text().rpartition(')')[2].split()[1]) == parent:
                words = stat.with_name('cmdline').read_text().split('\0')
                found |= {name: int(stat.parent.name) for name in NODES if name in words}
        except OSError:
            continue  # It has ended meanwhile.
    return found


def usage(pid: int) -> tuple[float, float]:
    """Return a process's CPU time (s) and peak resident memory (MB)."""
    fields = Path(f'/proc/{pid}/stat').read_text().rpartition(')')[2].split()
    peak_kb = Path(f'/proc/{pid}/status').read_text().partition('VmHWM:')[2].split()[0]
    return (int(fields[11]) + int(fields[12])) / os.sysconf('SC_CLK_TCK'), int(peak_kb) / 1024


def fly(args: argparse.Namespace, listener: Listener, out: Path) -> dict[str, tuple[float, float]]:
    """Play the recording, and return each node's share of a core and its peak memory."""
    settings = [f'--set={setting}' for setting in args.set]
    live = subprocess.Popen([*COMMAND, 'live', f'--out={out}', *settings])
    play = subprocess.Popen(
        [*COMMAND, 'play', str(args.input), f'--rate={args.rate}', '--wait=300',
         '--wait-for-nodes', *settings,
         *([f'--duration={args.duration}'] if args.duration else []),
         *(['--best-effort'] if args.best_effort else [])])
    try:
        start_s, before, killed = None, {}, False
        while play.poll() is None and live.poll() is None:
            time.sleep(0.2)
            listener.read()
            if start_s is None and any(listener.times_ns[topic] for topic in SENSORS):
                start_s = time.time()
                before = {pid: usage(pid)[0] for pid in nodes_of(live.pid).values()}
            if start_s and not killed and time.time() - start_s >= args.kill_mapping:
                os.kill(nodes_of(live.pid)['loam_mapping'], signal.SIGKILL)
                killed = True
        if start_s is None or not listener.data['mapping/odom']:
            sys.exit('No pose came from the nodes; the cause is above.')
        end_ns = max(listener.table(topic)[:, 1].max(initial=0) for topic in SENSORS)
        span_s = end_ns / 1e9 - start_s
        return {name: ((cpu_s - before.get(pid, 0)) / span_s, memory_mb)
                for name, pid in nodes_of(live.pid).items() for cpu_s, memory_mb in [usage(pid)]}
    finally:
        for child in (play, live):
            child.send_signal(signal.SIGINT)
            child.wait()
        print(f'\nexit status            play {play.returncode}, live {live.returncode}')


def spread(latencies_ns: np.ndarray) -> str:
    if not len(latencies_ns):
        return 'none'
    median, p90, p95, p99 = np.percentile(latencies_ns * 1e-6, (50, 90, 95, 99))
    return f'p95 {p95:.1f} ms (median {median:.1f}, p90 {p90:.1f}, p99 {p99:.1f})'


def report_timing(listener: Listener) -> None:
    odom, mapped, imu = map(listener.table, ('odom', 'mapping/odom', 'imu'))
    print(f'odom rate              {(len(odom) - 1) / np.ptp(odom[:, 2]) * 1e9:.1f} Hz')
    print(f'longest gap in odom    {np.diff(odom[:, 0]).max() * 1e-6:.1f} ms by stamp, '
          f'{np.diff(odom[:, 2]).max() * 1e-6:.1f} ms by arrival')
    print(f'  in mapping/odom      {np.diff(mapped[:, 0]).max() * 1e-6:.1f} ms by stamp')
    _, inputs, outputs = np.intersect1d(imu[:, 0], odom[:, 0], return_indices=True)
    flying = imu[inputs, 1] >= odom[0, 1]
    print(f'imu to odom            {spread((odom[outputs, 2] - imu[inputs, 1])[flying])}')
    scans = np.concatenate([listener.table('points'), listener.table('scan')])
    # A pose is stamped at the end of a scan. That is the last to begin before it, or else the one
    # with the same stamp. The scans that the filter holds until it has started are left out.
    source = scans[np.maximum(np.searchsorted(scans[:, 0], mapped[:, 0], 'right') - 1, 0)]
    flying = source[:, 1] >= odom[0, 1]
    print(f'scan to mapping/odom   {spread((mapped[:, 2] - source[:, 1])[flying])}')
    print(f'first odom             {(odom[0, 2] - scans[0, 1]) * 1e-9:.1f} s after the first scan')


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition('\n')[0])
    parser.add_argument('input', type=Path, help='a recording')
    parser.add_argument('--truth', type=Path, help='its true trajectory, in TUM format')
    parser.add_argument('--rate', type=float, default=1.0, help='the speed of playback')
    parser.add_argument('--duration', type=float, help='play only the first seconds')
    parser.add_argument('--best-effort', action='store_true', help='play the sensors best effort')
    parser.add_argument('--kill-mapping', type=float, default=np.inf, metavar='S',
                        help='kill loam_mapping this long into the flight')
    parser.add_argument('--set', action='append', default=[], metavar='KEY=VALUE')
    parser.add_argument('--no-align', action='store_true',
                        help='for a flight with mapping.initial_pose; `odom` stays aligned')
    parser.add_argument('--compare', action='store_true', help='also give the RMSE of `run`')
    args = parser.parse_args()
    os.environ['ROS_AUTOMATIC_DISCOVERY_RANGE'] = 'LOCALHOST'
    if os.environ.get('ROS_DISTRO') == 'humble':
        os.environ['ROS_LOCALHOST_ONLY'] = '1'
    os.environ.setdefault('ROS_DOMAIN_ID', str(random.randint(1, 100)))
    with tempfile.TemporaryDirectory() as scratch, ros_context([], large_clouds=False):
        out, listener = Path(scratch, 'live'), Listener()
        costs = fly(args, listener, out)
        statuses = listener.statuses()
        print(f'scans                  {statuses["scan_registration"]["scans_in"]} in, '
              f'{len(listener.data["mapping/odom"])} on mapping/odom')
        for name, (cores, memory_mb) in costs.items():
            print(f'{name:22} {cores:.2f} cores, {memory_mb:.0f} MB, '
                  f'{statuses[name]["dropped"]} dropped')
        print('all nodes              {:.2f} cores, {:.0f} MB'.format(
            *np.sum(list(costs.values()), axis=0)))
        report_timing(listener)
        if args.truth:
            results = {topic: listener.trajectory(topic) for topic in ('odom', 'mapping/odom')}
            if args.compare:
                subprocess.run([*COMMAND, 'run', str(args.input), f'--out={scratch}/run',
                                *(f'--set={setting}' for setting in args.set)],
                               check=True, stdout=subprocess.DEVNULL)
            results |= {f'saved by {path.parent.name}': read_tum(path)
                        for path in sorted(Path(scratch).rglob('trajectory.tum'))}
            for name, trajectory in results.items():
                errors_m = compare(read_tum(args.truth), trajectory,
                                   align=name == 'odom' or not args.no_align).ape.translation_m
                print(f'RMSE {name:17} {np.sqrt(np.mean(errors_m**2)):.4f} m, '
                      f'{len(trajectory.stamps_ns)} poses')


if __name__ == '__main__':
    main()
