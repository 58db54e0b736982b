import numpy as np
import pytest
import torch
import trimesh

import humanfast as hf
from humanfast.training.scans import load_scans

BALL = trimesh.creation.icosphere(2)
TEXTS = {
    "obj": BALL.export(file_type="obj", header=None),
    "ply": BALL.export(file_type="ply", encoding="ascii").decode(),
    "off": BALL.export(file_type="off"),
    "stl": BALL.export(file_type="stl_ascii"),
}


@pytest.mark.parametrize("ending", TEXTS)
def test_a_scan_reads_the_same_however_its_text_was_saved(tmp_path, ending):
    text = TEXTS[ending]
    variants = [text.encode(encoding) for encoding in ("ascii", "utf-8-sig", "utf-16")]
    variants += [text.replace("\n", end).encode() for end in ("\r", "\r\n", "\n\n", "\n ")]
    variants += [text.replace(" ", "\t").encode(), text.upper().encode()]
    for index, data in enumerate(variants):
        (tmp_path / f"{index}.{ending.upper()}").write_bytes(data)
        with open(tmp_path / f"{index}.NPZ", "wb") as file:
            np.savez(file, pose=np.zeros(3))
    (tmp_path / f"folder.{ending}").mkdir()

    vertices = torch.tensor(BALL.vertices).float()
    ball = hf.Body(vertices, BALL.faces, [-1], torch.ones(len(vertices), 1), rest_joints=torch.zeros(1, 3))
    scans = load_scans(tmp_path, ball)
    volumes = [trimesh.Trimesh(scan.vertices, scan.faces).volume for scan in scans]
    assert volumes == pytest.approx([BALL.volume] * len(variants))
