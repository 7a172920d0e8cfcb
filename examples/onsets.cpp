// Print the onsets of mono float32 samples on stdin, with a TorchScript file from `torchonset export`.
//
//     torchonset export model.pt --times
//     make -C examples
//     ffmpeg -v error -i take.flac -f f32le -ac 1 -ar 44100 - | examples/onsets model.pt

#include <torch/script.h>

#include <cstdio>
#include <vector>

int main(int argc, char** argv) try {
  if (argc != 2) {
    std::fprintf(stderr, "usage: onsets MODEL.pt < samples.f32\n");
    return 2;
  }
  c10::InferenceMode no_gradients;
  torch::jit::Module model = torch::jit::load(argv[1]);

  std::vector<float> samples;
  float block[4096];
  while (const size_t count = std::fread(block, sizeof(float), std::size(block), stdin)) {
    samples.insert(samples.end(), block, block + count);
  }

  const auto outputs = model.forward({torch::tensor(samples).unsqueeze(0)}).toTuple()->elements();
  if (outputs.size() != 3) {
    std::fprintf(stderr, "onsets: export the model with --times\n");
    return 1;
  }
  const torch::Tensor times = outputs[2].toTensor().masked_select(outputs[1].toTensor());
  for (int64_t index = 0; index < times.size(0); ++index) {
    std::printf("%.6f\n", times[index].item<double>());
  }
} catch (const c10::Error& error) {
  std::fprintf(stderr, "onsets: %s\n", error.what_without_backtrace());
  return 1;
}
