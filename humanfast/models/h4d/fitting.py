"""Gauss-Newton steps on the codes: towards the joints that the encoder found, and towards the points themselves."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from humanfast import ops
from humanfast.body.body import Body
from humanfast.models.h4d import states as st
from humanfast.models.h4d.clouds import Clouds
from humanfast.models.h4d.code import Code, Timeline
from humanfast.models.h4d.decoder import FRAMES_AT_ONCE, Decoder, skin
from humanfast.models.h4d.projection import Evidence, project, symmetric_product
from humanfast.models.h4d.tracking import Track

FIT_STEPS = 8
_JOINT_STEPS = 3
_POINTS = 1024  # of each frame in a step. The next step takes others.
_PATCHES = 256  # a match moves like the middle of its patch of skin, which keeps the Jacobian small
_REACHES = (0.08, 0.025)  # metres, in the first and last steps: matches longer than this count less and less
_POINT_ERROR = 0.02  # more than a sensor's, since neighbouring points err alike
_POSE_ERROR = 0.25  # radians, of the encoder's angles
_SHAPE_ERROR = 0.7
_SLIDE = 0.02  # how much a match counts along the surface
_DAMPING = 10.0
_INDEPENDENT = 4  # a sequence tells about as much about the person as this many unrelated frames


class Solver:
    """Holds the current `code` of one sequence, and improves it."""

    def __init__(self, decoder: Decoder, body: Body, clouds: Clouds, timeline: Timeline, start: Track | Code) -> None:
        self._decoder, self._body, self._clouds, self._timeline = decoder, body, clouds, timeline
        self._person = torch.cat([start.shape, start.clothing])
        self._person_precision = torch.block_diag(
            torch.eye(body.num_shapes).to(body.template) / _SHAPE_ERROR**2, decoder.shape_comp.code_precision
        )
        self._joint_dirs = st.rest_joints(body, torch.eye(body.num_shapes).to(body.template)) - body.rest_joints
        self._track = start if isinstance(start, Track) else None
        if isinstance(start, Code):
            self._adopt(start)
            return
        none = start.states.new_empty(0)
        self.code = Code(start.shape, start.clothing, none, none, none, len(timeline.times), timeline.fps)
        self._states = st.interpolate(start.states, timeline.times[clouds.seen], timeline.times)
        for _ in range(_JOINT_STEPS):
            self.step(None)

    def fit(self, report: Callable[[int, int], None]) -> None:
        surface = Surface(self._decoder, self._body, self.code, self._states[self._clouds.seen])
        for step in range(FIT_STEPS):
            surface.reach = _REACHES[0] * (_REACHES[1] / _REACHES[0]) ** (step / (FIT_STEPS - 1))
            self.step(surface)
            self._clouds = self._clouds._replace(points=self._clouds.points.roll(_POINTS, 1))
            report(step + 1, FIT_STEPS)

    def step(self, surface: Surface | None) -> None:
        """The person's shape and clothes are solved for first, with each frame free to follow, and then the motion."""
        seen, code, linear = self._clouds.seen, self.code, self._decoder.linear
        size, runs = linear.sizes[0], torch.arange(len(seen), device=seen.device).split(FRAMES_AT_ONCE)
        normal = torch.cat([self._normal_equations(rows, surface) for rows in runs])
        own, shared = normal[:, :size], normal[:, size:]
        followed = shared[..., :size] @ torch.linalg.solve(own[..., :size], own[..., size:])
        reduced = (shared[..., size:] - followed).sum(0) * min(1, _INDEPENDENT / len(seen))
        person, free = torch.cat([code.shape, code.clothing]), slice(shared.shape[1])
        precision = self._person_precision[free, free]
        change = torch.linalg.solve(
            reduced[:, :-1] + precision, reduced[:, -1] + precision @ (self._person - person)[free]
        )
        person[free] += change

        evidence = Evidence(seen, own[..., :size], own[..., -1] - own[..., size:-1] @ change)
        added = None
        if surface is not None:
            added = self._decoder.motion_comp(linear(code.initial, code.motion, code.detail), code.motion, code.detail)
        initial, motion, detail = project(linear, self._timeline, self._states, evidence, added).split(linear.sizes, 1)
        shape, clothing = person.split([len(code.shape), len(code.clothing)])
        self._adopt(
            dataclasses.replace(code, shape=shape, clothing=clothing, initial=initial, motion=motion, detail=detail)
        )

    def _adopt(self, code: Code) -> None:
        self.code = code
        self._states, self._latents = self._decoder.frames(code, self._timeline, self._body)

    def _normal_equations(self, rows: Tensor, surface: Surface | None) -> Tensor:
        """(F, C, C + 1): JᵀWJ and JᵀWr of these clouds. The columns are the state, the shape, and any clothing."""
        body, clouds, shape = self._body, self._clouds, self.code.shape[None]
        frames = clouds.seen[rows]
        states = self._states[frames]
        pose, joints = st.without_heading(states), st.rest_joints(body, shape)
        skeleton = ops.forward_kinematics(pose, joints, body.parents)
        identity = torch.eye(3).to(states)

        def ahead(points: Tensor, origins: Tensor) -> Tensor:
            """Where they would be if the person stood at the origin, facing +Z. The root turns about its joint."""
            pelvis = joints[:, :1]
            return st.turn(points + (origins - states[:, -3:])[:, None] - pelvis, -states[:, st.HEADING]) + pelvis

        weights, misses = torch.zeros_like(skeleton.joints[..., :1]), torch.zeros_like(skeleton.joints)
        if self._track is not None:
            misses = ahead(self._track.joints[rows], states.new_zeros(3)) - skeleton.joints
            variances = self._track.errors[rows, :, None].square()
            weights = 1 / (variances + 0.25 * misses.square().sum(2, keepdim=True))
        rig = ops.Rig(joints, body.parents, joints, torch.eye(body.num_joints).to(states))
        places, directions = skeleton.joints, (self._joint_dirs, self._joint_dirs)
        metric, pulls = weights[..., None] * identity, weights * misses
        if surface is not None:
            offsets = self._decoder.shape_comp(self._latents[frames])
            vertices = skin(body, pose, shape, torch.zeros_like(states[:, -3:]), offsets)
            points = ahead(clouds.points[rows, :_POINTS], clouds.centres[rows])
            share = (clouds.counts[rows] / points.shape[1]).clamp(max=1).to(states)
            of_skin = (*surface.match(points, share, vertices, skeleton.skinning), vertices[:, surface.middles])
            metric, pulls, places = (torch.cat(both, 1) for both in zip((metric, pulls, places), of_skin, strict=True))
            rig, directions = surface.extend(rig, self._joint_dirs, shape)

        jacobian = ops.lbs_jacobian(pose, rig, translation=True, shape_dirs=directions).unflatten(1, (-1, 3))
        jacobian[..., st.HEADING] = torch.linalg.cross(identity[1].expand_as(places), places - places[:, :1])
        flat = jacobian.flatten(1, 2)
        pulled = pulls.flatten(1)[:, None] @ flat
        normal = torch.cat([symmetric_product(flat, (metric @ jacobian).flatten(1, 2)), pulled.mT], 2)
        stiffness = _DAMPING
        if self._track is not None:  # the joints' places don't tell their twist
            normal[:, : pose[0].numel(), -1] += (self._track.states[rows] - states)[:, :-3] / _POSE_ERROR**2
            stiffness = 1 / _POSE_ERROR**2
        normal.diagonal(dim1=1, dim2=2)[:, : states.shape[1]] += stiffness
        return normal


class Surface:
    """The clothed skin, in patches, and how it is matched with points.

    Attributes:
        middles: (P,), a vertex of each patch.
        reach: matches much longer than this hardly count.
    """

    def __init__(self, decoder: Decoder, body: Body, code: Code, states: Tensor) -> None:
        network = decoder.shape_comp
        self._body, self._normals = body, network.normals
        self.middles, self.reach = network.nodes[:_PATCHES], _REACHES[0]
        self._patches = ops.nearest_neighbors(body.template, body.template[self.middles]).indices[0]
        # How the cloth moves with its code, by finite differences in one pose.
        nudges = 0.5 * network.code_precision.diagonal().rsqrt()
        codes = code.clothing + torch.cat([0 * nudges[None], nudges.diag()])
        latents = network.latents(codes, states[len(states) // 2].expand(len(codes), 8, -1), body)[:, -1]
        offsets = network(latents)[:, self.middles]
        self._rest = body.template[self.middles] + offsets[0]
        self._shape_dirs = body.shape_dirs[self.middles].permute(2, 0, 1)
        self._cloth_dirs = (offsets[1:] - offsets[0]) / nudges[:, None, None]

    def extend(self, rig: ops.Rig, joint_dirs: Tensor, shape: Tensor) -> tuple[ops.Rig, tuple[Tensor, Tensor]]:
        """The joints' rig and shape directions, with the patches and the clothing's directions added."""
        rest = torch.cat([rig.rest, self._rest + torch.tensordot(shape, self._shape_dirs, 1)], 1)
        weights = torch.cat([rig.skin_weights, self._body.skin_weights[self.middles]])
        joint_dirs = pad(joint_dirs, (0, 0, 0, 0, 0, len(self._cloth_dirs)))
        directions = torch.cat([joint_dirs, torch.cat([self._shape_dirs, self._cloth_dirs])], 1)
        return rig._replace(rest=rest, skin_weights=weights), (directions, joint_dirs)

    def match(self, points: Tensor, share: Tensor, vertices: Tensor, skinning: Tensor) -> tuple[Tensor, Tensor]:
        """Each patch's sum of W, (F, P, 3, 3), and of W r, (F, P, 3), over the points nearest to it.

        Only points look for the skin, never the skin for points, so a side that was not seen pulls on nothing.
        """
        distances, nearest = ops.nearest_neighbors(points, vertices)
        misses = points - vertices.take_along_dim(nearest[..., None], 1)
        normals = ops.lbs(self._normals, self._body.skin_weights, pad(skinning[..., :3], (0, 1)))
        normals = normalize(normals.take_along_dim(nearest[..., None], 1), dim=2)
        weights = share[:, None] / (_POINT_ERROR * (1 + (distances / self.reach).square())).square()
        metric = normals[..., None] * normals[..., None, :] + _SLIDE * torch.eye(3).to(points)
        pulls = normals * (normals * misses).sum(2, keepdim=True) + _SLIDE * misses
        terms = torch.cat([metric.flatten(2), pulls], 2) * weights[..., None]
        patches = self._patches[nearest][..., None].expand_as(terms)
        sums = terms.new_zeros(len(points), len(self.middles), 12).scatter_add_(1, patches, terms)
        return sums[..., :9].unflatten(2, (3, 3)), sums[..., 9:]
