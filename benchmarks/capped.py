"""Run a command under a time and a memory cap, and measure its peak memory. Not for Windows."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import threading
from typing import Any


def run(command: list[str], seconds: float, gigabytes: float) -> dict[str, Any]:
    """The JSON on the last line of its output, with `megabytes`; or else a `failure`."""

    def cap() -> None:
        resource.setrlimit(resource.RLIMIT_AS, (int(gigabytes * 2**30),) * 2)

    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as errors:
        process = subprocess.Popen(command, stdout=out, stderr=errors, preexec_fn=cap)
        timer = threading.Timer(seconds, process.kill)
        timer.start()
        _, process.returncode, usage = os.wait4(process.pid, 0)
        expired = timer.finished.is_set()
        timer.cancel()
        if expired:
            return {"failure": f"over {seconds:g} s"}
        if process.returncode:
            errors.seek(0)
            print(errors.read()[-500:], file=sys.stderr)
            return {"failure": "failed"}
        out.seek(0)
        megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
        return json.loads(out.read().strip().splitlines()[-1]) | {"megabytes": megabytes}
