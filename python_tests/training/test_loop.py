import pytest
import torch
from torch import nn

import humanfast as hf
from humanfast.training import loop
from humanfast.training.corpus import load_poses
from humanfast.training.loop import Schedule, train
from humanfast.training.poses import PoseSampler

TRUTH = torch.tensor([[1.0, -2.0, 0.5], [0.3, 0.0, 1.0]])
SCHEDULE = Schedule(steps=400, learning_rate=0.1)


class Regression(nn.Module):
    def __init__(self):
        super().__init__()
        self.matrix = nn.Parameter(torch.zeros(2, 3))

    def forward(self, generator):
        x = torch.randn(3, 16, generator=generator) + 5 * torch.randn(16, generator=generator)
        return ((self.matrix - TRUTH) @ x).square().mean()


def interrupted(path, monkeypatch):
    def report(step, loss):
        if step == 30:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(loop, "_SECONDS_BETWEEN_CHECKPOINTS", -1)
        train(Regression(), SCHEDULE, path, report)


def test_a_badly_conditioned_regression_is_solved_and_a_resumed_run_ends_the_same(tmp_path, monkeypatch):
    straight, resumed, steps = Regression(), Regression(), []
    train(straight, SCHEDULE)
    torch.testing.assert_close(straight.matrix.detach(), TRUTH, atol=0.01, rtol=0)
    interrupted(tmp_path / "run.checkpoint", monkeypatch)
    train(resumed, SCHEDULE, tmp_path / "run.checkpoint", lambda step, loss: steps.append(step))
    assert steps[0] == 31
    assert torch.equal(resumed.matrix, straight.matrix)


def test_a_checkpoint_that_is_cut_or_from_another_run_is_refused(tmp_path, monkeypatch):
    path = tmp_path / "run.checkpoint"
    interrupted(path, monkeypatch)
    with pytest.raises(hf.FileFormatError, match="a run with steps = 400"):
        train(Regression(), Schedule(500, 0.1), path)
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(hf.FileFormatError, match="remove it to start afresh"):
        train(Regression(), SCHEDULE, path)


def test_a_corpus_is_thinned_to_thirty_frames_a_second_and_warns_of_what_it_leaves_out(body, tmp_path):
    (tmp_path / "deeper").mkdir()
    with pytest.raises(hf.FileFormatError, match="holds no motion"):
        load_poses(tmp_path, body)
    (tmp_path / "cut.bvh").write_text("HIERARCHY\n")
    with pytest.raises(hf.FileFormatError, match=r"cut\.bvh"):
        load_poses(tmp_path, body)
    hf.save_motion(tmp_path / "deeper" / "a.npz", hf.Motion(torch.zeros(40, 24, 3), fps=120), body)
    with pytest.warns(UserWarning, match=r"left out .*cut\.bvh"):
        assert load_poses(tmp_path, body).shape == (10, 24, 3)


@pytest.mark.parametrize("data", [b"", b"hello\n", b"\x80\x02J\x01", b"PK\x03\x04"])
def test_a_file_that_is_no_checkpoint_is_refused_and_kept(tmp_path, data):
    (path := tmp_path / "run.checkpoint").write_bytes(data)
    with pytest.raises(hf.FileFormatError, match="remove it to start afresh"):
        train(Regression(), SCHEDULE, path)
    assert path.read_bytes() == data


def test_building_a_model_from_a_seed_leaves_the_callers_random_numbers_alone():
    before = torch.get_rng_state()
    with loop.seeded(5, torch.device("cpu")):
        assert torch.equal(torch.rand(3), torch.rand(3, generator=torch.Generator().manual_seed(5)))
    assert torch.equal(torch.get_rng_state(), before)


def test_the_checkpoint_of_a_stage_without_steps_skips_no_earlier_stage(tmp_path):
    (tmp_path / "run.2.checkpoint").write_text("left by a longer run")
    steps, path = [], tmp_path / "run.checkpoint"
    loop.train_stages(lambda _: Regression(), (0.95, 1), Schedule(4, 0.1), path, lambda step, _: steps.append(step), {})
    assert steps == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("poses", "message"),
    [
        (torch.zeros(9, 55, 3), r"\(9, 55, 3\), but must be \(T, 24, 3\)"),
        (torch.zeros(9, 72), r"must be \(T, 24, 3\)"),
        (torch.zeros(0, 24, 3), "T > 0"),
        (torch.zeros(9, 24, 3).index_fill(0, torch.tensor(3), torch.nan), r"poses\[3\] holds a NaN"),
        (torch.zeros(9, 24, 3).numpy(), "must be a tensor"),
    ],
)
def test_poses_that_are_not_the_bodys_are_refused(body, poses, message):
    with pytest.raises((TypeError, ValueError), match=message):
        PoseSampler(poses, body.parents)
