"""How near a trained Neural-GIF is to the true surfaces."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from humanfast.body.surface import surface_gaps, vertex_pieces
from humanfast.fields.mesh_field import MeshField
from humanfast.models.neural_gif.model import NeuralGIF
from humanfast.models.neural_gif.parts import REACH
from humanfast.models.neural_gif.samples import Surfaces

_IN_BOX, _MEASURED = 100_000, 10_000  # points, and those of them whose exact distance is found
_CLEAR = 0.005


@torch.no_grad()
def evaluate(
    model: NeuralGIF,
    examples: Iterable[Surfaces],
    resolution: int = 256,
    seed: int = 0,
    report: Callable[[int], None] = lambda done: None,
) -> dict[str, float]:
    """The means over some single surfaces, each against the model's mesh.

    Returns:
        "to_truth_mm" and "from_truth_mm": the mean distance from the model's surface to the true one, and back. The
        way back leaves out what is hidden inside another limb, as no scan would hold it. "f_score_5mm" and
        "f_score_10mm": in percent. "iou": in percent, of points uniform in the bounding box.
        "normal_error_degrees": of the normal network against the true faces. "loose_pieces": how many of the mesh's
        connected pieces stay over 5 mm outside the true surface.
        "distance_excess_mm": the most by which a point beyond 3 cm is overestimated.
    """
    generator = torch.Generator().manual_seed(seed)
    rows: list[dict[str, Tensor]] = []
    for posed, vertices, faces in examples:
        field = model(posed)
        mesh = field.mesh(resolution)[0]
        if not len(mesh.faces):
            raise ValueError(f"the model has no surface in example {len(rows)}: train it for more steps")
        own = torch.tensor(mesh.vertices).to(vertices), torch.tensor(mesh.faces).to(faces)
        exact = MeshField(vertices, faces)

        there, back = surface_gaps(own, (vertices[0], faces), generator)
        to_truth, from_truth = there.distance, back.distance
        cosines = (field.normals(back.points) * back.normals).sum(2)

        low, high = vertices[0].aminmax(dim=0)
        points = (low - 0.02).lerp(high + 0.02, torch.rand(_IN_BOX, 3, generator=generator).to(low))
        distance, inside = field.signed_distance(points), exact.occupancy(points) > 0.5
        truth = exact.signed_distance(points[:_MEASURED])
        rows.append(
            {
                "to_truth_mm": 1000 * to_truth.mean(),
                "from_truth_mm": 1000 * from_truth.mean(),
                "f_score_5mm": _f_score(to_truth, from_truth, 0.005),
                "f_score_10mm": _f_score(to_truth, from_truth, 0.01),
                "iou": 100 * ((distance < 0) & inside).sum() / ((distance < 0) | inside).sum().clamp(min=1),
                "normal_error_degrees": cosines.clamp(-1, 1).acos().rad2deg().mean(),
                "loose_pieces": _loose_pieces(*own, exact),
                "distance_excess_mm": 1000 * (distance[:, :_MEASURED] - truth).where(truth > REACH, 0).max(),
            }
        )
        report(len(rows))
    columns = {name: torch.stack([row[name] for row in rows]) for name in rows[0]}
    return {name: float(x.max() if name == "distance_excess_mm" else x.mean()) for name, x in columns.items()}


def _loose_pieces(vertices: Tensor, faces: Tensor, exact: MeshField) -> Tensor:
    piece = torch.from_numpy(vertex_pieces(faces.cpu().numpy(), len(vertices))).to(faces)
    distances = exact.signed_distance(vertices)[0]
    gaps = vertices.new_zeros(int(piece.max()) + 1).scatter_reduce(0, piece, distances, "amin", include_self=False)
    return (gaps > _CLEAR).sum().to(vertices)


def _f_score(there: Tensor, back: Tensor, within: float) -> Tensor:
    precision, recall = (there < within).float().mean(), (back < within).float().mean()
    return 200 * precision * recall / (precision + recall).clamp(min=1e-9)
