import copy
import math
import tarfile

import numpy as np
import pytest
import torch
import trimesh

import humanfast as hf
from humanfast import ops
from humanfast.errors import FileFormatError
from humanfast.training.clothes import HELD_OUT, SHOWCASE, dress, load_outfits

SKIRT = "female_elegantsuit01"
REST = torch.zeros(1, 24, 3)
GAP = 0.015


@pytest.fixture(scope="module")
def outfits():
    return load_outfits(None)


@pytest.fixture(scope="module")
def dressed(body, outfits):
    return dress(body, outfits[SHOWCASE])


def hard_poses():
    pose = torch.zeros(3, 24, 3)
    pose[:2, 16, 2], pose[:2, 17, 2] = -1.0, 1.0
    pose[0, [1, 2, 4], 0], pose[0, 18, 1] = torch.tensor([-0.9, 0.3, 1.5]), -1.7
    pose[1, :6, 0] = torch.tensor([1.2, -1.5, -1.5, 0.3, 0.9, 0.9])
    pose[2, 0, 2], pose[2, 1, 2], pose[2, 16, 2] = 2.5, 0.6, 1.0
    return pose


def beyond_skinning(body, dressed, pose):
    skinning = ops.forward_kinematics(pose, dressed.rest_joints, body.parents).skinning
    return dressed(pose) - ops.lbs(dressed.template, dressed.skin_weights, skinning)


def check_one_outer_surface(body, dressed, shape):
    mesh = trimesh.Trimesh(dressed.template.numpy(), dressed.faces.numpy(), process=False)
    assert mesh.is_watertight and mesh.is_winding_consistent and mesh.euler_number == 2
    assert mesh.volume > trimesh.Trimesh(body(REST, shape).vertices[0].numpy(), body.faces.numpy()).volume
    assert (dressed.skin_weights >= 0).all()
    torch.testing.assert_close(dressed.skin_weights.sum(1), torch.ones(len(dressed.template)))

    vertices, skin = dressed(hard_poses()), body(hard_poses(), shape).vertices[:, ::3]
    assert (hf.MeshField(vertices, dressed.faces).signed_distance(skin) > 0.005).float().mean() < 0.003
    spans_legs = (dressed.skin_weights[:, 1:3] > 0.1).all(1)  # a stride stretches a skirt there
    faces = dressed.faces[~spans_legs[dressed.faces].any(1)]
    assert (vertices[:, faces] - vertices[:, faces.roll(1, 1)]).norm(dim=3).max() < 0.2, "a spike"


@pytest.mark.parametrize("name", [SHOWCASE, SKIRT, *HELD_OUT])
@pytest.mark.parametrize("size", [-2.0, 2.0])
def test_an_outfit_is_one_closed_surface_around_the_body(body, outfits, name, size):
    shape = torch.tensor([size, -size, size, 1, -1, 0, 0, 0, 0, 0])
    check_one_outer_surface(body, dress(body, outfits[name], shape), shape)


def test_nothing_is_buried_at_rest(body, outfits):
    for outfit in outfits.values():
        person = dress(body, outfit)
        assert len(ops.triangle_pairs(person.template, person.faces)) < 20


def test_bare_skin_is_the_bodys_own(body, outfits):
    shape, pose, translation = torch.randn(10), hard_poses(), torch.randn(3, 3)
    person = dress(body, outfits[SHOWCASE], shape)
    bare = ~person.is_cloth[:6890]
    assert bare[body.template[:, 1] > 0.35].all() and not bare[body.template[:, 1].abs() < 0.1].any()
    torch.testing.assert_close(
        person(pose, translation)[:, :6890][:, bare], body(pose, shape, translation).vertices[:, bare]
    )


def test_a_skirt_fills_the_gap_between_the_legs_and_trousers_do_not(body, outfits, dressed):
    points, skirted = torch.tensor([[0, -0.56, 0.03], [0, -0.75, 0.03]]), dress(body, outfits[SKIRT])
    assert ops.winding_number(skirted(REST), skirted.faces, points).round().tolist() == [[1, 0]]
    assert ops.winding_number(dressed(REST), dressed.faces, points).round().tolist() == [[0, 0]]


def test_a_bent_knee_folds_the_cloth_near_it_alone(body, dressed):
    pose = REST.clone()
    pose[0, 4, 0] = 1.5
    moved = beyond_skinning(body, dressed, pose)[0].norm(dim=1)
    straight = beyond_skinning(body, dressed, REST)[0].norm(dim=1)
    x, y, z = dressed.template.T
    behind_knee = (x > 0) & (y > -0.67) & (y < -0.55) & (z < -0.02)
    assert (moved - straight)[behind_knee].max() > 0.01 > (moved - straight)[behind_knee].min() + 0.007
    assert (moved - straight)[(x < -0.05) | (y > -0.2)].abs().max() < 1e-4


def test_cloth_hangs_down_however_the_root_is_turned(body, dressed):
    pose = torch.zeros(4, 24, 3)
    pose[1, 0, 0], pose[2, 0, 2], pose[3, 0, 0] = math.pi / 2, math.pi / 2, math.pi
    fall = -beyond_skinning(body, dressed, pose)[..., 1]
    assert fall.min() > -1e-5 and (fall.amax(1) > 0.01).all()


def test_the_heading_changes_nothing_but_the_heading(dressed):
    pose = hard_poses()[:1]
    turned = pose.clone()
    turned[0, 0, 1] = math.pi / 2
    x, y, z = (dressed(pose)[0] - dressed.rest_joints[0]).T
    torch.testing.assert_close(dressed(turned)[0] - dressed.rest_joints[0], torch.stack([z, y, -x], 1))


def test_posing_is_repeatable_and_smooth(body, outfits, device):
    person = dress(copy.deepcopy(body).double().to(device), outfits[SKIRT])
    pose = torch.cat([REST, hard_poses()]).double().to(device).requires_grad_()
    assert torch.equal(person(pose), person(pose))
    assert torch.autograd.gradcheck(lambda pose: person(pose)[:, ::500], pose, fast_mode=True, nondet_tol=1e-9)
    assert person(pose[:0]).shape == (0, len(person.template), 3)


def test_bad_arguments_are_named(body, outfits, dressed):
    other = hf.Body(2 * body.template, body.faces, body.parents, body.skin_weights, rest_joints=body.rest_joints)
    for call, message in [
        (lambda: dress(other, outfits[SHOWCASE]), "not Body.default"),
        (lambda: dress(body, SHOWCASE), "outfit is a str"),
        (lambda: dress(body, outfits[SHOWCASE], torch.zeros(2, 10)), "shape has shape"),
        (lambda: dressed(REST[0]), "pose has shape"),
        (lambda: dressed(REST * math.nan), "pose"),
        (lambda: dressed(REST, torch.zeros(2, 3)), "translation has shape"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()


def lines(start, rows):
    return "".join(f"{start} {' '.join(map(str, row))}\n" for row in np.asarray(rows).tolist())


@pytest.fixture(scope="module")
def files(body):
    """Our own body in an A-pose as the base mesh, in decimetres, and a suit `GAP` off its skin, tied at half scale."""
    pose = REST.clone()
    pose[0, [1, 2, 16, 17], 2] = torch.tensor([0.1, -0.1, -0.7, 0.7])
    posed = body(pose, translation=torch.tensor([0, 0.3, 0]))
    skin, faces = 10 * posed.vertices[0].numpy(), body.faces.numpy()
    base, count = lines("v", skin) + "g body\n" + lines("f", faces + 1), len(skin)
    marks = {"upper-leg": "hip", "hand": "wrist", "finger-3-1": "hand"}
    for side in ("left", "right"):
        for mark in ("knee", "ankle", "shoulder", "elbow", *marks):
            count += 1
            joint = 10 * posed.joints[:, body.joint_names.index(f"{side}_{marks.get(mark, mark)}")]
            base += lines("v", joint) + f"g joint-{side[0]}-{mark}\n" + lines("f", [[count] * 3])

    x, y, _ = body.template.numpy().T
    covered = (np.abs(x) < 0.6) & (y < 0.25) & (y > -0.3)
    offsets = 5 * GAP * trimesh.Trimesh(skin, faces, process=False).vertex_normals
    ties = "".join(f"{i} 0 1 1 0 0 {a} {b} {c}\n" for i, (a, b, c) in enumerate(offsets))
    scales = "".join(
        f"{name}_scale {row.argmin()} {row.argmax()} {np.ptp(row) / 2}\n"
        for name, row in zip("xyz", skin.T, strict=True)
    )
    return {
        "base_hm08.obj": base,
        "suit.obj": lines("v", skin) + lines("f", faces[covered[faces].all(1)] + 1),
        "suit.mhclo": f"# a suit\nobj_file suit.obj\n{scales}verts 0\n{ties}delete_verts\n1 - 5\n",
    }


def write(folder, files):
    for name, text in files.items():
        if text is not None:
            (folder / name).write_text(text)
    return folder


def test_a_garment_is_carried_from_the_base_mesh_to_our_body(body, files, tmp_path):
    with tarfile.open(tmp_path / "outfits.tar", "w") as archive:
        (tmp_path / "outfits").mkdir()
        archive.add(write(tmp_path / "outfits", files), "outfits")
    (tmp_path / "windows").mkdir()  # the same, as other programs save them
    (tmp_path / "windows" / "BASE_HM08.OBJ").write_text(files["base_hm08.obj"], "utf-8-sig", newline="\r\n")
    (tmp_path / "windows" / "suit.OBJ").write_text(files["suit.obj"].upper(), "utf-16")
    (tmp_path / "windows" / "suit.MHCLO").write_text(files["suit.mhclo"].upper(), "utf-16")
    person, unpacked = (dress(body, load_outfits(tmp_path / name)["suit"]) for name in ("outfits.tar", "windows"))
    assert torch.equal(person.template, unpacked.template)
    gap = hf.MeshField(body.template, body.faces).signed_distance(person.template)[0]
    assert (gap[person.is_cloth] - GAP).abs().quantile(0.8) < 0.003
    x, y, _ = person.template.T
    assert person.is_cloth[(x.abs() < 0.57) & (y < 0.2) & (y > -0.26)].all()
    assert not person.is_cloth[(x.abs() > 0.63) | (y < -0.35)].any()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"suit.mhclo": None}, "holds no outfit"),
        ({"base_hm08.obj": None}, "holds no base_hm08.obj"),
        ({"base_hm08.obj": "v 0 0 0\nf 1 1 1\n"}, "not MakeHuman's base mesh"),
        ({"suit.obj": None}, "suit.obj, is not beside it"),
        ({"suit.obj": "v 0 0 0\nf 1 1 1\n"}, "ties 6890 vertices, but suit.obj has 1"),
        ({"suit.obj": "v 0 0 0\nf 1 2 3\n"}, "a vertex outside"),
        ({"suit.mhclo": "obj_file suit.obj\nverts 0\n1 2 3\n"}, "must have 1 or 9"),
        ({"suit.mhclo": "obj_file suit.obj\nverts 0\n99999\n"}, "not a MakeHuman garment"),
    ],
)
def test_a_broken_folder_is_named(files, tmp_path, changes, message):
    with pytest.raises(FileFormatError, match=message):
        load_outfits(write(tmp_path, files | changes))


def test_a_path_that_is_no_folder_or_archive_is_named(tmp_path):
    with pytest.raises(FileFormatError, match="nor a whole tar archive"):
        load_outfits(write(tmp_path, {"notes.txt": "hello"}) / "notes.txt")
    with pytest.raises(FileNotFoundError, match="nowhere"):
        load_outfits(tmp_path / "nowhere")


def test_makehumans_outfits_fit(body, real_data):
    outfits = load_outfits(real_data / "characters" / "outfits.tar.gz")
    assert len(outfits) == 12 and {SHOWCASE, *HELD_OUT} <= set(outfits) and SHOWCASE not in HELD_OUT
    for name in (SHOWCASE, SKIRT, "male_worksuit01", *HELD_OUT):
        person = dress(body, outfits[name])
        check_one_outer_surface(body, person, None)
        between_thighs = ops.winding_number(person.template, person.faces, torch.tensor([[0, -0.55, 0.03]]))
        assert round(between_thighs.item()) == (name == SKIRT)
        garments = map(torch.from_numpy, outfits[name]._garments)
        assert ops.closest_point(*garments, person.template[person.is_cloth].double()).distance.median() < 0.002
