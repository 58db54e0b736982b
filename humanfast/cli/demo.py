"""`humanfast demo`."""

from pathlib import Path
from typing import Annotated

import torch
import typer

import humanfast as hf
from humanfast.cli import collisions
from humanfast.cli.demo_motion import walk_and_sit
from humanfast.cli.demo_room import furnished_room
from humanfast.cli.flags import Exact
from humanfast.cli.paths import check_output
from humanfast.cli.terminal import counted, note


def demo(
    gif: Annotated[Path, typer.Option(metavar="OUT", help="Where to write the GIF.")] = Path("humanfast-demo.gif"),
    exact: Exact = False,
) -> None:
    """Check a generated walk against a generated room, and draw it as a GIF."""
    check_output(gif, ".gif")
    body = hf.Body.default()
    motion = walk_and_sit(body)
    points, colors = furnished_room()
    scene = torch.from_numpy(points)
    note(f"A person brushes a table and sits too deep in a sofa, in a room of {counted(len(scene), 'point')}.")

    contacts = hf.scene_contacts(body, motion, scene, None if exact else hf.COAP.pretrained())
    outcome = collisions.gather(contacts, body, motion)
    collisions.print_spans(outcome)
    collisions.save_gif(gif, outcome, body, motion, scene, colors=colors, azimuth=0.72)
    note(f"wrote {gif}")
