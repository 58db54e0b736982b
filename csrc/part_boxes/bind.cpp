#include "part_boxes/take.h"

namespace hf {
namespace {

template <typename T>
void part_boxes(Call& call) {
  PartBoxes<T> args;
  take_parts(call, args);
  call.take(args.local, "local", "B K S 3");
  call.take(args.extremes, "extremes", "B K 6");
  call.run(args);
}

template <typename T>
void part_boxes_backward(Call& call) {
  PartBoxesBackward<T> args;
  take_samples(call, args);
  call.take(args.extremes, "extremes", "B K 6");
  call.take(args.grad_frames, "grad_frames", "?B K 3 4");
  call.take(args.grad_boxes, "grad_boxes", "?B K 2 3");
  call.take(args.grad_local, "grad_local", "?B K S 3");
  call.take(args.grad_vertices, "grad_vertices", "?B V 3");
  call.take(args.grad_transforms, "grad_transforms", "?B J 4 4");
  call.run(args);
}

}  // namespace

void bind_part_boxes(py::module_& module) {
  HF_DEFINE(module, part_boxes, "vertices");
  HF_DEFINE(module, part_boxes_backward, "vertices");
}

}  // namespace hf
