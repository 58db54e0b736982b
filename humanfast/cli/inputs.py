"""The bodies, weights and outfits that flags name, or else the bundled ones."""

import shlex
import warnings
from pathlib import Path

import humanfast as hf
from humanfast.body.storage import ASSETS
from humanfast.io.weights import load_weights
from humanfast.training.clothes import HELD_OUT, Outfit, load_outfits


def read_body(path: Path | None) -> hf.Body:
    return hf.Body.default() if path is None else hf.load_body(path)


def weights_file(path: Path | None, bundled: str) -> Path:
    return path or ASSETS / f"{bundled}.safetensors"


def weights_for(model: str, path: Path | None, body: hf.Body, body_path: Path | None, bundled: str = "") -> Path:
    """The file of `--weights`, or else the bundled one, once it is known to fit the body."""
    if path is not None:
        check_trained_for(path, load_weights(path, model).fingerprint, body, body_path)
    elif body_path is not None and body.fingerprint != hf.Body.default().fingerprint:
        raise ValueError(
            f"{body_path}: the bundled weights were trained for another body: "
            f"pass --weights FILE, from 'humanfast train {model} --body {shlex.quote(str(body_path))}'"
        )
    return weights_file(path, bundled or model)


def check_trained_for(weights: Path, fingerprint: str, body: hf.Body, body_path: Path | None) -> None:
    if fingerprint != body.fingerprint:
        given = body_path or "the bundled one"
        raise ValueError(f"{weights}: it was trained for another body than {given}: pass that one as --body FILE")


def read_outfits(path: Path | None, body: hf.Body, held_out: bool) -> list[Outfit]:
    """Those to measure on, or else those to train on. Outfits fit only the bundled body, so another gets none."""
    if body.fingerprint != hf.Body.default().fingerprint:
        if path is not None:
            raise ValueError("outfits fit only the bundled body: leave out --outfits or --body")
        return []
    outfits = load_outfits(path)
    if wanted := [outfit for name, outfit in outfits.items() if (name in HELD_OUT) == held_out]:
        return wanted
    warnings.warn(
        f"{path}: it has no outfit {'among' if held_out else 'but'} the held-out {', '.join(HELD_OUT)}, "
        "so the same outfits serve for training and measuring",
        stacklevel=1,
    )
    return list(outfits.values())
