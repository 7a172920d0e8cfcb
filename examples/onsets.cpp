// Print the onsets of mono float32 samples on stdin, with a TorchScript file from `torchonset export`.
//
//     make -C examples
//     ffmpeg -v error -i take.flac -f f32le -ac 1 -ar 44100 - | examples/onsets model.pt

#include <torch/script.h>

#include <algorithm>
#include <cstdio>
#include <vector>

int main(int argc, char** argv) try {
  if (argc != 2) {
    std::fprintf(stderr, "usage: onsets MODEL.pt < samples.f32\n");
    return 2;
  }
  c10::InferenceMode no_gradients;
  torch::jit::Module model = torch::jit::load(argv[1]);
  const double frame_rate = model.attr("frame_rate").toDouble();

  std::vector<float> samples;
  float block[4096];
  while (const size_t count = std::fread(block, sizeof(float), std::size(block), stdin)) {
    samples.insert(samples.end(), block, block + count);
  }

  const auto outputs = model.forward({torch::tensor(samples).unsqueeze(0)}).toTuple();
  const torch::Tensor strength = torch::constant_pad_nd(outputs->elements()[0].toTensor()[0], {1, 1});
  const torch::Tensor frames = outputs->elements()[1].toTensor()[0].nonzero();

  for (int64_t index = 0; index < frames.size(0); ++index) {
    // A parabola through the peak and its neighbours places the onset between frames.
    const int64_t frame = frames[index].item<int64_t>();
    const double left = strength[frame].item<double>();
    const double top = strength[frame + 1].item<double>();
    const double right = strength[frame + 2].item<double>();
    const double offset = 0.5 * (right - left) / (2 * top - left - right);
    std::printf("%.6f\n", std::max(frame + offset, 0.0) / frame_rate);
  }
} catch (const c10::Error& error) {
  std::fprintf(stderr, "onsets: %s\n", error.what_without_backtrace());
  return 1;
}
