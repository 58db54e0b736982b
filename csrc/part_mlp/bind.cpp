#include "part_mlp/take.h"

namespace hf {
namespace {

template <typename T>
void take_inputs(Call& call, MlpInputs<T>& args) {
  call.size('B') = call.get<int64_t>("bodies");
  call.take(args.biases, "biases", "b K H");
  call.take(args.points, "points", "b N D");
  call.take(args.transforms, "transforms", "?B K 3 4");
  call.take(args.clip.frames, "clip_frames", "?B K 3 4");
  call.take(args.clip.boxes, "clip_boxes", args.clip.frames ? "B K 2 3" : "?B K 2 3");
  call.take(args.offsets, "offsets", "?G");
  call.take(args.indices, "indices", args.offsets ? "P" : "?P");
  call.require(bool(args.offsets) == bool(args.indices), "pairs need both offsets and indices");
  call.require(call.size('N') <= INT32_MAX, "points has more than 2^31 - 1 rows: split it");
  if (args.offsets) {
    call.check_offsets(args.offsets, args.groups());
    call.check_range(args.indices, "the pairs' indices", 0, call.size('N'));
  } else {
    call.size('P') = args.groups() * call.size('N');
  }
  call.require(call.size('D') >= (call.get<int>("bands") || args.transforms || args.clip.frames ? 3 : 1) &&
                   call.size('D') <= 1 << 15,
               "points must have 1 to 32,768 columns, and at least 3 to be transformed or encoded");
  take_layers(call, args);
  call.require(!args.clip.frames || call.size('C') == 1, "only a network with one output can be clipped");
}

template <typename T>
void pair_mlp(Call& call) {
  Mlp<T> args;
  take_inputs(call, args);
  call.take(args.outputs, "outputs", "P C");
  call.run(args);
}

template <typename T>
void part_mlp(Call& call) {
  Mlp<T> args;
  take_inputs(call, args);
  call.require(call.size('C') == 1, "a union needs a network with one output");
  call.take(args.values, "values", "B N");
  call.take(args.winners, "winners", "B N");
  call.run(args);
}

template <typename T>
void run_backward(Call& call, MlpBackward<T>& args) {
  call.take(args.grad_points, "grad_points", "?B N D");
  call.take(args.grad_biases, "grad_biases", "?B K H");
  call.take(args.grad_transforms, "grad_transforms", "?B K 3 4");
  call.run(args);
}

template <typename T>
void pair_mlp_backward(Call& call) {
  MlpBackward<T> args;
  take_inputs(call, args);
  call.take(args.grad_outputs, "grad_outputs", "P C");
  run_backward(call, args);
}

template <typename T>
void part_mlp_backward(Call& call) {
  MlpBackward<T> args;
  take_inputs(call, args);
  call.require(call.size('C') == 1, "a union needs a network with one output");
  call.take(args.grad_values, "grad_values", "B N");
  call.take(args.winners, "winners", "B N");
  run_backward(call, args);
}

}  // namespace

void bind_part_mlp(py::module_& module) {
  HF_DEFINE(module, pair_mlp, "points");
  HF_DEFINE(module, pair_mlp_backward, "points");
  HF_DEFINE(module, part_mlp, "points");
  HF_DEFINE(module, part_mlp_backward, "points");
}

}  // namespace hf
