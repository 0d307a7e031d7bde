"""Runs a command on some cores and prints its cost as JSON: CORES TIMEOUT_S COMMAND...

This is a small process of its own because Linux starts a child's peak memory at its parent's.
"""

import json
import os
import signal
import subprocess
import sys
import time


def main() -> None:
    cores, timeout_s, *command = sys.argv[1:]
    if hasattr(os, 'sched_setaffinity'):  # Not every thread pool in a peer has a setting.
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-int(cores):])
    hung = False
    start_s = time.monotonic()
    child = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL)

    def end_child(number: int, _frame: object) -> None:
        nonlocal hung
        hung = number == signal.SIGALRM
        os.kill(child.pid, signal.SIGKILL)

    for number in (signal.SIGALRM, signal.SIGINT, signal.SIGTERM):
        signal.signal(number, end_child)
    signal.setitimer(signal.ITIMER_REAL, float(timeout_s))
    _, status, usage = os.wait4(child.pid, 0)
    signal.setitimer(signal.ITIMER_REAL, 0)
    print(json.dumps({
        'status': os.waitstatus_to_exitcode(status), 'hung': hung,
        'wall_s': time.monotonic() - start_s, 'cpu_s': usage.ru_utime + usage.ru_stime,
        'peak_mb': usage.ru_maxrss * (1 if sys.platform == 'darwin' else 1024) / 1e6}))


if __name__ == '__main__':
    main()
