"""Having child.py draw. The libraries need up to a second to load, which a child can spend while we solve."""

import json
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

type Calls = Sequence[Callable[[], None]]

_WAITING: dict[str, subprocess.Popen[bytes]] = {}


class RenderError(RuntimeError):
    """pyvista drew nothing. The message says why."""


@contextmanager
def _started(module: str) -> Iterator[subprocess.Popen[bytes]]:
    command, pipe = [sys.executable, "-P", "-m", f"{__package__}.child", f"{__package__}.{module}"], subprocess.PIPE
    env = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=env) as child:
        try:
            yield child
        finally:
            child.kill()


@contextmanager
def standing_by(module: str) -> Iterator[None]:
    """Within this block, have a child ready for the first calls to "scene" or to "lines"."""
    with _started(module) as _WAITING[module]:
        try:
            yield
        finally:
            _WAITING.pop(module, None)


def draw_lines(calls: Calls) -> None:
    """By a child that stands by, and here if there is none or it fails."""
    if "lines" not in _WAITING or _answer(_WAITING.pop("lines"), calls) != "":
        for call in calls:
            call()


def draw_scenes(calls: Calls) -> None:
    """Always by a child, since VTK crashes where OpenGL is missing."""
    answer = _answer(_WAITING.pop("scene"), calls) if "scene" in _WAITING else None
    if answer is None:  # one that stood by may have given up waiting
        with _started("scene") as child:
            answer = _answer(child, calls)
    if answer is None:
        raise RenderError("pyvista cannot render here (no OpenGL; installing libegl1 and libgl1-mesa-dri mends that)")
    if answer:
        raise RenderError(f"pyvista failed ({answer})")


def _answer(child: Any, calls: Calls) -> str | None:
    """The child's error, which is empty if all went well, or None if it has ended without a word."""
    if child.poll() is not None:  # PETSc may take a broken pipe for a crash
        return None
    try:
        pickle.dump(pickle.dumps(calls), child.stdin)  # twice, so that reading it imports nothing yet
        child.stdin.flush()
    except BrokenPipeError:
        with suppress(BrokenPipeError):
            child.stdin.close()
        return None
    return next((json.loads(line)["error"] for line in child.stdout if line.startswith(b'{"error"')), None)
