"""`load_motion` for the command line: it takes the flags' values, and its advice names flags, not Python arguments."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

import humanfast as hf
from humanfast.cli.flags import check_rate, up_axis, with_flags
from humanfast.errors import CutShortWarning

MotionFile = Annotated[Path, typer.Argument(metavar="MOTION", help="A .bvh, an .amc, an AMASS .npz or a .glb.")]
Animation = Annotated[str | None, typer.Option(metavar="NAME", help="One of a .glb's animations, by name or index.")]
MotionUp = Annotated[
    str | None, typer.Option(metavar="AXIS", help="The motion file's up axis, if it is not found rightly.")
]
MotionFps = Annotated[float | None, typer.Option(metavar="RATE", help="Overrule the motion file's frame rate.")]
Joints = Annotated[
    list[str] | None,
    typer.Option(metavar="ROLE=NAME", help="Name a joint that is not found, as in left_knee=genou_g. Repeatable."),
]

_FLAGS = {
    "fps": "--motion-fps RATE",
    "up": "--motion-up AXIS",
    "joint_map": "--joint ROLE=NAME",
    "animation": "--animation NAME",
}


def read_motion(
    path: Path, body: hf.Body, up: str | None, fps: float | None, joints: Sequence[str], animation: str | None
) -> hf.Motion:
    """`joints` are the values of `--joint`."""
    up = None if up is None else up_axis("--motion-up", up)
    check_rate("--motion-fps", fps)
    joint_map = _joint_map(joints)
    try:
        with warnings.catch_warnings(record=True) as doubts:
            motion = hf.load_motion(path, body, up=up, fps=fps, joint_map=joint_map, animation=animation)
    except ValueError as error:
        raise ValueError(_with_flags(error)) from error
    for doubt in doubts:
        if isinstance(doubt.message, CutShortWarning):
            raise hf.FileFormatError(path, _cut_short(doubt.message.frames, doubt.message.stated))
        warnings.warn(_with_flags(doubt.message), doubt.category, stacklevel=1)
    return motion


def _cut_short(frames: int, stated: int | None) -> str:
    """The library loads what there is of a cut file. A command must not pass a motion whose end it never saw."""
    if stated is not None and stated > frames:
        cause = f"the file is cut short after {frames:,} of its {stated:,} frames"
        return f"{cause}: to use those, remove any unfinished row and write 'Frames: {frames}'"
    return f"the file is cut short within frame {frames}: remove that to use the others"


def _joint_map(joints: Sequence[str]) -> dict[str, str]:
    names: dict[str, str] = {}
    for joint in joints:
        role, _, name = joint.partition("=")
        if not role or not name:
            raise ValueError(f"--joint is {joint!r}, but must be ROLE=NAME, such as left_knee=genou_g")
        if names.setdefault(role, name) != name:
            raise ValueError(f"--joint gives both {names[role]!r} and {name!r} for {role}")
    return names


def _with_flags(message: object) -> str:
    text = re.sub(r"^animation\b", "--animation", with_flags(message, _FLAGS))
    text, maps = re.subn(r"(?<!\S)joint_map(?= )", "--joint", text)
    return re.sub(r"(?<= )key(?=s? )", "role", text) if maps else text  # the flag's word for the map's keys
