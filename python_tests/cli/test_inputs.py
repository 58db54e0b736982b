import pytest
import torch

import humanfast as hf
from humanfast.body.storage import body_tensors
from humanfast.cli import inputs
from humanfast.cli.flags import with_flags
from humanfast.io.weights import Weights, save_weights
from humanfast.training.clothes import HELD_OUT


def test_held_out_outfits_are_kept_apart(body, monkeypatch, recwarn):
    monkeypatch.setattr(inputs, "load_outfits", lambda path: {HELD_OUT[0]: "kept back", "toga": "trained on"})
    assert inputs.read_outfits(None, body, held_out=True) == ["kept back"]
    assert inputs.read_outfits(None, body, held_out=False) == ["trained on"]
    assert not recwarn


@pytest.mark.parametrize(("name", "held_out"), [("toga", True), (HELD_OUT[0], False)])
def test_outfits_that_cannot_be_split_are_all_taken_with_a_warning(body, monkeypatch, name, held_out):
    monkeypatch.setattr(inputs, "load_outfits", lambda path: {name: "the only one"})
    with pytest.warns(UserWarning, match="serve for training and measuring"):
        assert inputs.read_outfits("mine", body, held_out) == ["the only one"]


@pytest.mark.parametrize(
    ("advice", "expected"),
    [
        ("it has no rate: pass fps=", "it has no rate: pass --rate N"),
        ("(try up='-y') or fps=, whichever", "(try --axis -y) or --rate N, whichever"),
        ("my take fps=30.bvh: no setup=", "my take fps=30.bvh: no setup="),
    ],
)
def test_advice_names_flags_and_leaves_the_rest(advice, expected):
    assert with_flags(advice, {"fps": "--rate N", "up": "--axis AXIS"}) == expected


@pytest.mark.parametrize(
    ("command", "model"),
    [
        ("eval coap", "coap"),
        ("eval cloaf in.npz", "cloaf"),
        ("eval neural-gif", "neural-gif"),
        ("eval h4d in.npz", "h4d"),
        ("untangle in.npz out.npz", "cloaf"),
    ],
)
def test_weights_and_a_body_that_differ_name_the_flag_that_is_missing(run, body, tmp_path, monkeypatch, command, model):
    monkeypatch.chdir(tmp_path)
    big = hf.Body(**body_tensors(body) | {"template": 1.1 * body.template})
    hf.save_body("big.npz", big)
    hf.save_motion("in.npz", hf.Motion(torch.zeros(1, 24, 3)), body)
    save_weights("big.safetensors", model, Weights({}, {}, big.fingerprint))
    for flag, file, advice in (
        ("--weights", "big.safetensors", "pass that one as --body FILE"),
        ("--body", "big.npz", f"pass --weights FILE, from 'humanfast train {model} --body big.npz'"),
    ):
        done = run(*command.split(), flag, file)
        assert (done.code, done.err.count("\n")) == (2, 1)
        assert done.err.startswith(f"error: {file}: ")
        assert advice in done.err
