"""A stand-in for the commands of five batch systems. It runs job scripts on this machine.

Its replies follow the systems' manuals. It ignores every directive in a script.
"""

import os
import re
import shlex
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

# The commands that submit, list and cancel.
COMMANDS = {
    "slurm": ("sbatch", "squeue", "scancel"),
    "pbs": ("qsub", "qstat", "qdel"),
    "sge": ("qsub", "qstat", "qdel"),
    "lsf": ("bsub", "bjobs", "bkill"),
    "htcondor": ("condor_submit", "condor_q", "condor_rm"),
}
SUBMITTED = {
    "slurm": "Submitted batch job {}",
    "pbs": "{}.server",
    "sge": 'Your job {} ("dask-worker") has been submitted',
    "lsf": "Job <{}> is submitted to default queue <normal>.",
    "htcondor": "Submitting job(s).\n1 job(s) submitted to cluster {}.",
}
LISTED = {
    "slurm": "{}_[0-3]",
    "pbs": "{}[].server    me   batch   dask-worker   --   1   1   2gb  00:30 Q   -- ",
    "sge": "    {} 0.50000 dask-worke me    qw    01/01/2024 02:30:00       1 1-4:1",
    "lsf": "{}     me    PEND  normal     login1      dask-worker Jan  1 02:30",
    "htcondor": "{}",
}
PBS_ENDED = "{}.server    me   batch   dask-worker  4711  1   1   2gb  00:30 C 00:01"


class Queue:
    """Each job is a file in `folder`. While the file `hold` is there, no new job starts."""

    def __init__(self, folder, kind):
        self.folder, self.kind = Path(folder), kind

    def install(self):
        self.folder.mkdir()
        for action, name in zip(("submit", "list", "cancel"), COMMANDS[self.kind], strict=True):
            command = shlex.join([sys.executable, "-SI", __file__, str(self.folder), self.kind])
            (self.folder / name).write_text(f'#!/bin/sh\nexec {command} {action} "$@"\n')
            (self.folder / name).chmod(0o755)

    def jobs(self, state="queued"):
        return sorted(path.stem for path in self.folder.glob(f"*.{state}"))

    def listings(self):
        return len(self.jobs("listing"))

    def submit(self, path=None):
        script = Path(path).read_text() if path else sys.stdin.read()
        if self.kind == "htcondor":
            script = shlex.split(re.search(r'Arguments = "(.*)"', script)[1])[1]
        job, pid = 101 + len(self.jobs() + self.jobs("ended")), ""
        if not (self.folder / "hold").exists():
            quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
            environment = {**os.environ, "JOB": str(job)}
            process = subprocess.Popen(
                ["sh", "-c", script], env=environment, start_new_session=True, **quiet
            )
            pid = process.pid
        (self.folder / f"{job}.queued").write_text(str(pid))
        print(SUBMITTED[self.kind].format(job))

    def list(self, *_):
        (self.folder / f"{os.getpid()}.listing").touch()
        if self.kind in ("pbs", "sge", "lsf"):
            print("JOBID  USER  STATE\n------------------")
        for job in self.jobs():
            print(LISTED[self.kind].format(job))
        for job in self.jobs("ended") if self.kind == "pbs" else ():
            print(PBS_ENDED.format(job))

    def cancel(self, job):
        path = self.folder / f"{job.removesuffix('.0')}.queued"
        with suppress(FileNotFoundError):
            if pid := path.rename(path.with_suffix(".ended")).read_text():
                with suppress(ProcessLookupError):
                    os.killpg(int(pid), signal.SIGKILL)


if __name__ == "__main__":
    folder, kind, action, *arguments = sys.argv[1:]
    getattr(Queue(folder, kind), action)(*arguments)
