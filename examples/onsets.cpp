// Print the onsets of mono float32 samples on stdin, with a TorchScript file from `torchonset export`.
// A file that was exported with --stream gives them as they happen, and one with --times at the end.
//
//     torchonset export live.pt --stream
//     make -C examples
//     ffmpeg -v error -re -i take.flac -f f32le -ac 1 -ar 44100 - | examples/onsets live.pt

#include <torch/script.h>

#include <cstdio>
#include <stdexcept>
#include <vector>

// Read up to `size` samples. The result is empty at the end of the input.
static torch::Tensor read_block(int64_t size) {
  const torch::Tensor block = torch::empty({size});
  return block.slice(0, 0, std::fread(block.data_ptr<float>(), sizeof(float), size, stdin));
}

static void print_times(const torch::Tensor& times) {
  for (int64_t index = 0; index < times.size(0); ++index) {
    std::printf("%.6f\n", times[index].item<double>());
  }
  std::fflush(stdout);
}

static void run_stream(torch::jit::Module& model) {
  torch::Tensor state = torch::zeros({model.attr("state_size").toInt()});
  const auto step = [&](const torch::Tensor& block) {
    const auto outputs = model.forward({block, state}).toTuple();
    print_times(outputs->elements()[0].toTensor());
    state = outputs->elements()[1].toTensor();
  };
  const int64_t size = model.attr("sample_rate").toInt() / 100;
  for (torch::Tensor block = read_block(size); block.numel() > 0; block = read_block(size)) {
    step(block);
  }
  // Mark the end, and get the onsets that were waiting for later samples.
  state[0] = 1;
  step(torch::zeros({model.attr("delay").toInt()}));
}

static void run_whole(torch::jit::Module& model) {
  std::vector<torch::Tensor> blocks;
  do {
    blocks.push_back(read_block(1 << 16));
  } while (blocks.back().numel() > 0);
  const auto outputs = model.forward({torch::cat(blocks).unsqueeze(0)}).toTuple();
  if (outputs->size() != 3) {
    throw std::runtime_error("export the model with --stream or --times");
  }
  print_times(outputs->elements()[2].toTensor().masked_select(outputs->elements()[1].toTensor()));
}

int main(int argc, char** argv) try {
  if (argc != 2) {
    std::fprintf(stderr, "usage: onsets MODEL.pt < samples.f32\n");
    return 2;
  }
  c10::InferenceMode no_gradients;
  // The optimiser would stall the first blocks.
  torch::jit::GraphOptimizerEnabledGuard plain(false);
  torch::jit::Module model = torch::jit::load(argv[1]);
  model.hasattr("state_size") ? run_stream(model) : run_whole(model);
} catch (const c10::Error& error) {
  std::fprintf(stderr, "onsets: %s\n", error.what_without_backtrace());
  return 1;
} catch (const std::exception& error) {
  std::fprintf(stderr, "onsets: %s\n", error.what());
  return 1;
}
