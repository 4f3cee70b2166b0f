"""The real command in a process of its own, with a journal of the work that it does and hooks for faults.

The faults are module-level functions, so that they can be sent to the process, where they are called first.
"""

import ctypes
import errno
import functools
import itertools
import os
import signal
import sys
import threading
import time
from contextlib import contextmanager
from pathlib import Path

from botocore.retries.standard import ExponentialBackoff

import reconciliation.release.report.release  # noqa: F401 (loaded once, before the processes are forked)
from reconciliation.cli import app
from reconciliation.limits import Limits
from reconciliation.pipeline import modelling, pulling, solving, stages, validating, writing
from reconciliation.solvers.passes import checkpoints
from reconciliation.storage import Folder, locate
from reconciliation.storage.s3 import S3

LIMITS = Limits(batch_rows=1024, uncached_rows=1024, page_cached_rows=0)  # so that a small table has several parts
# The functions with which a stage begins and ends. A whole run judges its tables within `solve_and_validate`.
STAGES = {
    "pull": ("pull_tables", "pull_tables"),
    "constraints": ("constraints", "constraints"),
    "solve": ("solve_and_validate", "solve_and_write"),
    "validate": ("complete_release", "validate"),
    "publish": ("publish", "publish"),
}
WORK = {
    "pull": (pulling, "pin", lambda name, *_: name),
    "constraints": (modelling, "prepare", lambda *_: ""),
    "solve": (solving, "find_answer", lambda *_: ""),
    "checkpoint": (checkpoints, "write_arrays", lambda *_: ""),
    "write": (writing, "write_part", lambda writer, part: f"{part.table} {part.number}"),
    "validate": (validating, "judge", lambda *_: ""),
}
# Audit events at which a process touches storage.
_TOUCHES = {"open", "os.rename", "os.remove", "os.mkdir", "os.rmdir", "os.scandir", "fcntl.flock", "http.client.send"}


def _around(owner, name, context):
    original = getattr(owner, name)

    @functools.wraps(original)
    def wrapped(*args, **options):
        with context(*args):
            return original(*args, **options)

    setattr(owner, name, wrapped)


def main(args, environment, output, journal, faults):
    os.environ.update(environment)
    for descriptor in (1, 2):
        os.dup2(os.open(output, os.O_WRONLY | os.O_CREAT | os.O_APPEND), descriptor)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    entries = os.open(journal, os.O_WRONLY | os.O_CREAT | os.O_APPEND)

    @contextmanager
    def noted(kind, detail, *args):
        os.write(entries, f"{kind} {detail(*args)}".strip().encode() + b"\n")
        yield

    for kind, (owner, name, detail) in WORK.items():
        _around(owner, name, functools.partial(noted, kind, detail))
    for fault, *settings in faults:
        fault(*settings)
    app(args, prog_name="reconcile", limits=LIMITS)


def _watch(stage, touched, ended):
    """Call `touched(count)` before each touch of storage in a stage, and `ended(count)` at its end."""
    counter, active = itertools.count(), []

    @contextmanager
    def beginning(*_):
        active.append(stage)
        yield

    @contextmanager
    def ending(*_):
        yield
        active.clear()
        ended(next(counter))

    sys.addaudithook(lambda event, _: touched(next(counter)) if active and event in _TOUCHES else None)
    first, last = STAGES[stage]
    _around(stages, first, beginning)
    _around(stages, last, ending)


def count_touches():
    for stage in STAGES:
        _watch(stage, lambda count: None, functools.partial(print, "touches", stage))


def signal_at(stage, touch, delay, number=signal.SIGKILL):
    """Send the signal `delay` seconds after that touch of storage, and at the stage's end at the latest."""
    once = threading.Lock()

    def send(*_):
        if once.acquire(blocking=False):
            os.kill(os.getpid(), number)

    def touched(count):
        if count == touch:
            threading.Timer(delay, send).start() if delay else send()

    _watch(stage, touched, send)


def on_work(kind, occurrence, action, *settings):
    """Call the action once that piece of work is done, counting from 0."""
    counter = itertools.count()

    @contextmanager
    def after(*_):
        yield
        if next(counter) == occurrence:
            action(*settings)

    _around(*WORK[kind][:2], after)


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def overwrite(url, data):
    locate(url).write(data)


def wait_for(arrived, released):
    Path(arrived).touch()
    deadline = time.monotonic() + 60
    while not Path(released).exists() and time.monotonic() < deadline:
        time.sleep(0.01)


def _await_receipt(note, part):
    """Receipts are noted in the background, and a full disk would take those that are still on their way."""
    deadline = time.monotonic() + 60
    while not (note.exists() and part in note.read().decode()) and time.monotonic() < deadline:
        time.sleep(0.01)


def disk_fills_at(name):
    """From the first file whose address holds this on, every write gets the kernel's own ENOSPC."""
    is_full = []

    def patch(kind):
        original = kind.writing

        @contextmanager
        def writing(self):
            with original(self) as draft:
                if name in self.url and "part-" in name:
                    _await_receipt(self.parent.parent.parent.parent / "parts.json", "sku/part-00001")
                if is_full or name in self.url:
                    is_full.append(self)
                    draft.symlink_to("/dev/full")
                yield draft

        kind.writing = writing

    patch(Folder)
    patch(S3)


def disk_fails_once():
    """As Linux does, which reports a lost write to the first flush alone."""
    flush, calls = os.fdatasync, itertools.count()

    def failing(descriptor):
        if not next(calls):
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        flush(descriptor)

    os.fdatasync = failing


def obey_permissions():
    """Root ignores a folder's mode, unless it gives up its capabilities."""
    if os.geteuid() == 0:
        version_3, none = (ctypes.c_uint32 * 2)(0x20080522, 0), (ctypes.c_uint32 * 6)()
        assert ctypes.CDLL(None).capset(version_3, none) == 0


def without_backoff():
    ExponentialBackoff.delay_amount = lambda *_: 0
