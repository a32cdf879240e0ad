"""Running a command in another process, and learning what it cost."""

import os
import subprocess
import sys
from typing import NamedTuple


class Cost(NamedTuple):
    seconds: float  # of CPU
    megabytes: float  # at the peak


def measured(*arguments: object) -> Cost:
    """Run ``hybrid-ssm`` in a new interpreter, its start-up included."""
    command = [sys.executable, "-m", "hybrid_ssm", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"failed: {' '.join(command)}")
    return Cost(usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6)


def forked(*arguments: object) -> int:
    """Start ``hybrid-ssm`` in a copy of this process, which spares the imports. Returns its id."""
    from hybrid_ssm.cli.main import main

    sys.stdout.flush()
    if pid := os.fork():
        return pid
    status = 1
    try:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        main(list(map(str, arguments)))
        status = 0
    except BaseException as error:
        print(repr(error), file=sys.stderr, flush=True)
    finally:
        os._exit(status)
