"""`humanfast train` and `humanfast eval`, in runs of a few steps."""

import json

import pytest
import torch

import humanfast as hf
from humanfast.cli import train
from humanfast.models.coap.train import PRESETS
from python_tests.body.smpl_files import model_arrays, write_model


@pytest.fixture(autouse=True)
def quick(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(train, "_PRIOR_POSES", 100)


@pytest.fixture
def motion(tmp_path, body):
    hf.save_motion(tmp_path / "motion.npz", hf.Motion(0.2 * torch.randn(5, 24, 3)), body)
    return tmp_path / "motion.npz"


def test_a_users_body_is_trained_and_measured_without_motions(run, tmp_path):
    path = write_model(tmp_path / "SMPLH_MALE.pkl", model_arrays("smplh"), python2=True)
    trained = run("train", "coap", "--body", path, "--steps", 2)
    assert (trained.code, trained.out) == (0, "")
    assert sorted(file.name for file in tmp_path.iterdir()) == ["SMPLH_MALE.pkl", "coap.safetensors"]
    assert hf.COAP.load("coap.safetensors").fingerprint == hf.load_body(path).fingerprint

    measured = run("eval", "coap", "--body", path, "--weights", "coap.safetensors", "--frames", 1, "--json")
    assert 0 <= json.loads(measured.out)["iou_box"] <= 100
    for wrong in (["--weights", "coap.safetensors"], ["--body", path]):
        refused = run("eval", "coap", *wrong, "--frames", 1)
        assert refused.code == 2
        assert "trained for another body" in refused.err


def test_training_on_motions_follows_the_seed(run, motion):
    def weights(seed):
        assert run("train", "coap", motion, "--steps", 2, "--seed", seed).code == 0
        return torch.cat([x.flatten() for x in hf.COAP.load("coap.safetensors").parameters()])

    first = weights(1)
    torch.testing.assert_close(weights(1), first)
    assert not torch.allclose(weights(2), first)


@pytest.mark.parametrize(
    ("words", "preset", "steps"),
    [
        ([], "compact", train._PRIOR_STEPS),
        (["motion.npz"], "compact", PRESETS["compact"][1].steps),
        (["--preset", "paper"], "paper", PRESETS["paper"][1].steps),
        (["--preset", "paper", "--steps", 7], "paper", 7),
    ],
)
def test_the_preset_and_the_source_of_poses_set_the_schedule(run, motion, monkeypatch, words, preset, steps):
    calls = []
    monkeypatch.setattr(train, "train_coap", lambda *args: calls.append(args) or hf.COAP.pretrained())
    assert run("train", "coap", *words).code == 0
    ((_, _, config, schedule, *_),) = calls
    assert (config, schedule.steps) == (PRESETS[preset][0], steps)
    assert schedule.learning_rate == PRESETS[preset][1].learning_rate


def test_eval_finds_the_bundled_weights_accurate(run, motion):
    assert json.loads(run("eval", "coap", "--frames", 2, "--json").out)["iou_surface"] > 93
    assert "IoU near the skin" in run("eval", "coap", motion, "--frames", 1).out


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--body", "hand.pkl"], "hand.pkl: the pose prior is for humans"),
        (["--body", "missing.pkl"], "missing.pkl: no such file"),
        (["missing.bvh"], "missing.bvh: no such file"),
        (["."], "holds no motion"),
        (["--out", "nowhere/coap.safetensors"], "does not exist"),
        (["--preset", "huge"], "'compact', 'paper'"),
        (["--device", "tpu"], "--device is 'tpu'"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(run, tmp_path, words, cause):
    write_model(tmp_path / "hand.pkl", model_arrays("mano", vertices=9))
    result = run("train", "coap", *words)
    assert result.code == 2
    assert cause in result.err.splitlines()[-1]
    assert [file.name for file in tmp_path.iterdir()] == ["hand.pkl"]


@pytest.mark.parametrize("model", [["coap"], ["neural-gif"], ["h4d", "motion.npz"]])
def test_the_weights_never_replace_the_body(run, body, model):
    hf.save_body("mine.safetensors", body)
    done = run("train", *model, "--body", "mine.safetensors", "--out", "mine.safetensors", "--steps", 10)
    assert done.code == 2 and "would overwrite an input" in done.err
