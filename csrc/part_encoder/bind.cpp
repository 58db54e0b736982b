#include "part_encoder/take.h"

namespace hf {
namespace {

template <typename T>
void take_inputs(Call& call, PartEncoderInputs<T>& args) {
  call.take(args.inputs, "inputs", "B K I");
  call.take(args.frames, "frames", "B K 3 4");
  take_encoder(call, args);
}

template <typename T>
void part_encoder(Call& call) {
  PartEncoder<T> args;
  take_inputs(call, args);
  call.take(args.biases, "biases", "B K H");
  call.take(args.transforms, "transforms", "B K 3 4");
  call.run(args);
}

template <typename T>
void part_encoder_backward(Call& call) {
  PartEncoderBackward<T> args;
  take_inputs(call, args);
  call.take(args.grad_biases, "grad_biases", "?B K H");
  call.take(args.grad_transforms, "grad_transforms", "?B K 3 4");
  call.take(args.grad_inputs, "grad_inputs", "?B K I");
  call.take(args.grad_frames, "grad_frames", "?B K 3 4");
  call.run(args);
}

}  // namespace

void bind_part_encoder(py::module_& module) {
  HF_DEFINE(module, part_encoder, "inputs");
  HF_DEFINE(module, part_encoder_backward, "inputs");
}

}  // namespace hf
