"""Runs the speed benchmarks, each in a process of its own. Arguments name the ones to run."""

import subprocess
import sys

SPEED = (
    "ingest",
    "event_log",
    "logins",
    "revenue",
    "formats",
    "freshness",
    "importing",
    "feeds",
    "first_run",
    "writers",
    "answering",
    "catalogue",
    "long_life",
    "pages",
    "console",
    "rpc",
    "latency",
    "release",
    "refit",
    "passes",
    "showings",
    "report",
    "overload",
)


def main() -> int:
    names = sys.argv[1:] or SPEED
    if unknown := [name for name in names if name not in SPEED]:
        sys.exit(f"there is no benchmark {unknown[0]}: choose from {', '.join(SPEED)}")
    failed = [
        name for name in names if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"]).returncode
    ]
    if failed:
        print(f"failed: {', '.join(failed)}", file=sys.stderr)
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
