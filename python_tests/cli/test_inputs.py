import pytest

from humanfast.cli import inputs
from humanfast.cli.flags import with_flags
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
