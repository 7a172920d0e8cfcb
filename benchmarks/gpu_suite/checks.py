"""Each path that runs on the device, compared with the CPU. A check fails by raising."""

import contextlib
import subprocess
import sys
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import torch
from sounds import phrase_for
from torch import Tensor
from torch.export.passes import move_to_device_pass

import torchonset
from gpu_suite.bench import RATE, Bench, command, watching_steps
from gpu_suite.jobs import Figures, Job, Skip
from torchonset.evaluation import Score, score_onsets

# A GPU rounds convolutions to TF32 and adds in another order. That can tip a median or a vote, and so move a
# gradient to other samples, which is why gradients get the wider limit. In float64 it tips next to nothing.
MOST_ERROR, MOST_GRADIENT_ERROR, MOST_FLOAT64_ERROR = 0.02, 0.25, 0.001
LEAST_F, WINDOW = 0.95, 0.005

Call = Callable[[Any, Tensor, Tensor], Tensor]


def _plain_call(module: Any, batch: Tensor, lengths: Tensor) -> Tensor:
    return module(batch, lengths)


def distance(found: Tensor, expected: Tensor) -> float:
    """The norm of the difference, as a share of that of `expected`, which must not be zero."""
    return float((found.detach().cpu() - expected.detach()).norm() / expected.detach().norm())


def close(found: Tensor, expected: Tensor, what: str, limit: float = MOST_ERROR) -> Figures:
    """Require that a result lies within `limit` of the CPU's."""
    assert found.shape == expected.shape, f"{what}: shape {found.shape}, but {expected.shape} on the CPU"
    error = distance(found, expected)
    assert error <= limit, f"{what}: differs from the CPU's by {error:.3g}, over the limit of {limit:.3g}"
    return {f"{what}_error": float(f"{error:.2g}")}


def same_onsets(found: list[Any], expected: list[Any]) -> Figures:
    """Require that the onsets of each recording are the CPU's, within `WINDOW` seconds."""
    assert sum(map(len, expected)), "the CPU found no onsets to compare with"
    pairs = zip(expected, found, strict=True)
    agreement = sum((score_onsets(*pair, window=WINDOW, merge=0.0) for pair in pairs), Score()).f_measure
    assert agreement >= LEAST_F, f"the onsets agree with the CPU's only at F {agreement:.3f}"
    return {"f": round(agreement, 4)}


def with_gradients(bench: Bench, make: Callable[[], torch.nn.Module], call: Call = _plain_call) -> Figures:
    """Compare what a module gives for a padded batch and its lengths, and the gradient of that."""

    @cache
    def run(device: str, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        batch = torch.stack([bench.sound, 0.1 * bench.sound]).to(device, dtype).requires_grad_()
        lengths = torch.tensor([len(bench.sound), len(bench.sound) // 2]).to(device)
        output = call(make().to(device, dtype), batch, lengths)
        assert output.device.type == torch.device(device).type, f"the output is on {output.device}"
        # Squared, as the plain sum of the classifier's probabilities is constant.
        return output, torch.autograd.grad(output.square().sum(), batch)[0]

    (output, gradient), (expected, expected_gradient) = (run(on, torch.float32) for on in (bench.name, "cpu"))
    figures, limit = close(output, expected, "output"), MOST_GRADIENT_ERROR
    if bench.device.type in ("cuda", "cpu"):  # MPS has no float64.
        wide, exact = (run(on, torch.float64)[1] for on in (bench.name, "cpu"))
        figures |= close(wide, exact, "float64_gradient", MOST_FLOAT64_ERROR)
        rounding = distance(expected_gradient, exact)
        figures["cpu_rounding"] = float(f"{rounding:.2g}")
        # Each of two devices may lie this far from the exact gradient.
        limit = max(limit, 2 * rounding)
    return figures | close(gradient, expected_gradient, "gradient", limit)


def detection(bench: Bench, **model: Any) -> Figures:
    """Compare `detect` on samples that lie on the device."""
    is_drums = model.get("method") == "drums"  # It finds nothing in the plain phrase.
    sound = torch.from_numpy(phrase_for("drums")[: len(bench.sound)]) if is_drums else bench.sound
    found = torchonset.detect(sound.to(bench.device), RATE, device=bench.name, **model)
    return same_onsets([found], [torchonset.detect(sound, RATE, device="cpu", **model)])


def classification(bench: Bench, **model: Any) -> Figures:
    found, expected = (
        torchonset.classify(bench.sound, RATE, device=on, **model) for on in (bench.name, "cpu")
    )
    return close(
        torch.tensor([found[name] for name in expected]), torch.tensor([*expected.values()]), "classify"
    )


def method(bench: Bench, name: str) -> Figures:
    figures = with_gradients(bench, partial(torchonset.create_detector, name))
    return figures | detection(bench, method=name)


def classifier(bench: Bench) -> Figures:
    return with_gradients(bench, torchonset.load_classifier) | classification(bench)


def loss(bench: Bench, name: str | None) -> Figures:
    def both(onset_loss: torchonset.OnsetLoss, batch: Tensor, lengths: Tensor) -> Tensor:
        against_times = onset_loss(batch, lengths=lengths, onsets=[[0.45, 0.9], [0.15]])
        return torch.stack([onset_loss(batch, batch.detach().roll(4000, -1), lengths), against_times])

    return with_gradients(bench, partial(torchonset.OnsetLoss, name), both)


def corpus_run(bench: Bench, inputs: list[Any], *options: object) -> tuple[list[bytes], list[Any]]:
    """Run `detect` to a Parquet table. Returns the bytes of its parts, and the times in each row."""
    import pyarrow.parquet

    folder = bench.folder()
    command("detect", *inputs, "-f", "parquet", "-o", f"{folder}/", "-q", *options)
    parts = sorted(folder.glob("*.parquet"))
    rows = [row for part in parts for row in pyarrow.parquet.read_table(part).to_pylist()]
    return [part.read_bytes() for part in parts], [
        row["times"] for row in sorted(rows, key=lambda r: (r["source"], r["key"] or ""))
    ]


def corpus_inputs(bench: Bench) -> list[Any]:
    """Archives of short clips, which share rows, and of recordings that are longer than a row."""
    return (
        bench.tars(1, 6, 1) + bench.tars(1, 1, 25)
        if bench.small
        else bench.tars(3, 60, 1) + bench.tars(2, 3, 70)
    )


def corpus(bench: Bench) -> Figures:
    inputs, workers = corpus_inputs(bench), 2 if bench.small else 4
    first, second = (
        corpus_run(bench, inputs, "--device", bench.name, "--workers", workers) for _ in range(2)
    )
    assert first[0] == second[0], "two runs wrote different bytes"
    return same_onsets(first[1], corpus_run(bench, inputs, "--device", "cpu", "--workers", 0)[1])


def with_option(bench: Bench, option: str) -> Figures:
    inputs = bench.tars(1, 6, 1) if bench.small else corpus_inputs(bench)
    _, found = corpus_run(bench, inputs, "--device", bench.name, "--workers", 0, option)
    return same_onsets(found, corpus_run(bench, inputs, "--device", "cpu", "--workers", 0)[1])


def mixed_precision(bench: Bench) -> Figures:
    return with_option(bench, "--mixed-precision")


def compiled(bench: Bench) -> Figures:
    if bench.device.type == "standin":
        raise Skip("torch.compile does not run on the stand-in device")
    # Generating code takes a minute or more, so a small run only traces the graphs.
    with torch.compiler.set_stance(force_backend="eager") if bench.small else contextlib.nullcontext():
        return with_option(bench, "--compile") | {"generated_code": not bench.small}


def long_recording(bench: Bench, rows: int, **options: Any) -> Any:
    """The onsets of audio that fills so many rows, from a corpus run that takes them all in one batch."""
    item = "long", (bench.audio(20 * rows), RATE)
    (result,) = torchonset.detect_many([item], workers=0, batch_size=rows, **options)
    assert result.error is None, result.error
    return result.onsets.times


def refused_batches(bench: Bench) -> Figures:
    """Halving the batch, with a cue that raises the device's error for more than two rows."""
    if bench.device.type == "cpu":
        raise Skip("the CPU computes in tiles, whatever the batch")
    refused = []

    class Rise(torch.nn.Module):
        def forward(self, waveform: Tensor) -> Tensor:
            if len(waveform) > 2 and not waveform.is_cpu:
                refused.append(len(waveform))
                raise torch.OutOfMemoryError("out of memory, on purpose")
            level = torch.nn.functional.max_pool1d(waveform.abs(), 441)
            return level[:, 1:] - level[:, :-1]

    cue = torchonset.Cue(Rise(), sample_rate=RATE, frame_rate=100, context=0.02, threshold=0.1)
    found, expected = (long_recording(bench, 8, method=cue, device=on) for on in (bench.name, "cpu"))
    assert refused, "no batch was large enough to be refused"
    return same_onsets([found], [expected]) | {"refused_rows": refused}


def scarce_memory(bench: Bench) -> Figures:
    """Halving the batch, when torch may use only half of the memory that the whole batch took."""
    if not bench.is_cuda:
        raise Skip("only CUDA's memory can be capped")
    torch.cuda.empty_cache()
    torch.cuda.reset_peak_memory_stats()
    held = torch.cuda.memory_reserved()
    expected = long_recording(bench, 64, device=bench.name)
    cap = held + (torch.cuda.max_memory_allocated() - torch.cuda.memory_allocated()) // 2
    torch.cuda.empty_cache()
    before = torch.cuda.memory_stats()["num_ooms"]
    torch.cuda.set_per_process_memory_fraction(cap / torch.cuda.mem_get_info()[1])
    try:
        found = long_recording(bench, 64, device=bench.name)
    finally:
        torch.cuda.set_per_process_memory_fraction(1.0)
    failures = torch.cuda.memory_stats()["num_ooms"] - before
    assert failures, f"memory did not run out under a cap of {cap >> 20} MB"
    return same_onsets([found], [expected]) | {"cap_mb": cap >> 20, "failed_allocations": failures}


def training(bench: Bench, kind: str) -> Figures:
    """Stop a short training after its first validation, resume it, and run the result on both devices."""
    epoch = 2 if bench.small else 10
    settings = [f"optimiser.steps={2 * epoch}", f"trainer.validate_every={epoch}"]
    settings += ["data.hours=0.01", "optimiser.batch_size=2", "optimiser.crop=1"]
    words = bench.training(kind, bench.name, settings)
    with watching_steps(stop_at=epoch + 1):
        command(*words, status=130)
    with watching_steps() as steps:
        command(*words, "--resume")
    assert len(steps) == epoch, f"the resumed run took {len(steps)} steps, where {epoch} were left"
    assert {step.device for step in steps} == {bench.device.type}, f"it trained on {steps[0].device}"
    return (detection if kind == "fusion" else classification)(bench, checkpoint=words[-1])


def exported(bench: Bench, suffix: str) -> Figures:
    path = bench.folder() / f"model.{suffix}"
    # In a process of its own, as exporting uses no device and the stand-in would only slow it down.
    subprocess.run([sys.executable, "-m", "torchonset", "export", path, "--times"], check=True)
    if suffix == "pt2":
        model = move_to_device_pass(torch.export.load(path), bench.device).module()
    elif bench.device.type == "standin":
        model = sys.modules["standin"].move_script(torch.jit.load(path))
    else:
        model = torch.jit.load(path, map_location=bench.device)
    with torch.no_grad():
        # TorchScript fuses kernels only once it has seen a few calls.
        for _ in range(3):
            strength, onsets, times = model(bench.sound[None].to(bench.device))
        figures = close(strength, torchonset.create_detector()(bench.sound[None]), "output")
    expected = torchonset.detect(bench.sound, RATE, device="cpu")
    return figures | same_onsets([times.cpu()[onsets.cpu()]], [expected])


def jobs(bench: Bench) -> dict[str, Job]:
    checks = {f"method {name}": partial(method, name=name) for name in torchonset.list_methods()} | {
        "classifier": classifier,
        "loss": partial(loss, name=None),
        "loss of learned": partial(loss, name="learned"),
        "corpus": corpus,
        "mixed precision": mixed_precision,
        "refused batches": refused_batches,
        "scarce memory": scarce_memory,
        "train fusion": partial(training, kind="fusion"),
        "train classifier": partial(training, kind="classifier"),
        "export pt": partial(exported, suffix="pt"),
        "export pt2": partial(exported, suffix="pt2"),
    }
    return {f"check {name}": partial(check, bench) for name, check in checks.items()}
