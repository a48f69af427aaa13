"""Facts about processes, as `ps` gives them."""

import subprocess


def _ps(*arguments):
    return subprocess.run(["ps", *arguments], capture_output=True, text=True).stdout


def is_running(pid):
    return _ps("-o", "stat=", "-p", str(pid)).strip()[:1] not in ("", "Z")


def children(pid):
    rows = (line.split() for line in _ps("-A", "-o", "pid=,ppid=").splitlines())
    return [int(child) for child, parent in rows if int(parent) == pid]


def resident_mb(pid):
    return int(_ps("-o", "rss=", "-p", str(pid)) or 0) / 1024
