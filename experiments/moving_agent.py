"""A VRNN learns, in one pass, a video of an agent that bounces behind an occluder.

Training saves a checkpoint every 1000 frames, and goes on from the one that it finds in --out.
"""

import numpy as np
from _harness import Experiment, subplots
from matplotlib.figure import Figure
from moving_agent_samples import faulty_share, judge, sample_videos
from moving_agent_training import make_learner, train
from PIL import Image

import ovsmc

FOLLOWED, FREE, SHOWN = 60, 90, 5
FULL = {"frames": 100_000, "stretch": 1000, "held_out": 5000, "clips": 40}
QUICK = {"frames": 4, "stretch": 2, "held_out": 100, "clips": 1}
SMALL_NETWORK = {
    "state_dim": 4,
    "hidden_dim": 8,
    "encoder_filters": (4, 4, 4, 4),
    "decoder_filters": (4, 4, 4),
    "window": 4,
}


def log_likelihood(video, probabilities):
    """Per frame, under independent Bernoulli pixels."""
    p = np.clip(probabilities.astype(float), 1e-12, 1 - 1e-12)
    return (video * np.log(p) + (1 - video) * np.log1p(-p)).sum(axis=(1, 2)).mean()


def score(learner, frames, held_out, seed):
    """Filter a new video with the weights and the moving statistics held fixed."""
    video = ovsmc.data.moving_agent(held_out, seed + 1)
    history = ovsmc.particle_filter(
        learner.model, video, learner.proposal, num_particles=20, seed=seed
    )
    mean_frame = ovsmc.data.moving_agent(frames, seed).mean(axis=0, dtype=float)
    floor, ceiling = log_likelihood(video, mean_frame), log_likelihood(video, video)
    model = history.log_likelihood / held_out
    closed = (model - floor) / (ceiling - floor)
    return {"model": model, "mean_frame": floor, "ceiling": ceiling, "share_closed": closed}


def shares(videos):
    """How often each habit shows in the free-running part, and its share of faulty frames."""
    free = videos[:, FOLLOWED:]
    verdicts = [judge(video) for video in free]
    habits = {habit: np.mean([verdict[habit] for verdict in verdicts]) for habit in verdicts[0]}
    return habits | {"faulty_frames": faulty_share(np.concatenate(free))}


def tile(frames):
    """Lay out `[rows, columns, 32, 32]` as one image, with white lines between the frames."""
    framed = np.pad(frames, [(0, 0), (0, 0), (1, 1), (1, 1)], constant_values=1)
    return np.vstack([np.hstack(row) for row in framed])


def draw_frames(videos):
    """Every third frame, in two blocks of 25 so that they stay legible."""
    figure = Figure((13, 7), layout="constrained")
    blocks = np.split(np.arange(0, FOLLOWED + FREE, 3), 2)
    for ax, times in zip(figure.subplots(2), blocks, strict=True):
        extent = (times[0] - 1.5, times[-1] + 1.5, len(videos) - 0.5, -0.5)
        ax.imshow(tile(videos[:, times]), "gray", vmin=0, vmax=1, extent=extent, aspect=3)
        ax.set_yticks(range(len(videos)), ["video", *(f"sample {i + 1}" for i in range(SHOWN))])
        ax.set_xticks(times[::2])
        ax.spines[:].set_visible(False)
        if FOLLOWED in times:
            ax.axvline(FOLLOWED - 1.5, color="tab:red", lw=3)
    figure.supxlabel("frame (from the red line on, the samples run free)", size="medium")
    return figure


def save_animation(videos, path):
    """The video beside its samples, whose borders turn red when they run free."""
    greys, images = 17, []  # An odd count has a level for the occluder.
    palette = [*np.repeat(np.linspace(0, 255, greys).astype(int), 3), 214, 39, 40]
    for t in range(videos.shape[1]):
        levels = np.rint(tile(videos[None, :, t]) * (greys - 1)).astype(np.uint8)
        if t >= FOLLOWED:
            levels[[0, -1], len(levels) :] = greys
        images.append(Image.fromarray(levels.repeat(4, axis=0).repeat(4, axis=1)))
        images[-1].putpalette(bytes(palette))
    images[0].save(path, save_all=True, append_images=images[1:], duration=80, loop=0)


def draw_curve(log, scores):
    figure, axes = subplots(1, 2, height=3)
    curve, memory = axes[0]
    curve.plot(log["frames"], log["log_likelihood"], label="training video, while learning")
    curve.plot(log["frames"].iloc[-1], scores["model"], "o", label="new video")
    curve.axhline(scores["ceiling"], color="k", ls="--", lw=1, label="ceiling")
    curve.axhline(scores["mean_frame"], color="k", ls=":", lw=1, label="mean frame")
    curve.set(xlabel="frames", ylabel="log-likelihood per frame")
    curve.legend(loc="lower right", ncols=2, fontsize="small")
    memory.plot(log["frames"], log["peak_megabytes"])
    memory.set(xlabel="frames", ylabel="peak memory (MB)")
    memory.set_ylim(0, 1.2 * log["peak_megabytes"].max())
    return figure


def main():
    experiment = Experiment("moving_agent", __doc__)
    scale, network = (QUICK, SMALL_NETWORK) if experiment.quick else (FULL, {})
    frames, seed = scale["frames"], experiment.seed
    folder = experiment.out / "runs" / f"{frames}-frames-seed-{seed}"
    folder.mkdir(exist_ok=True)
    # A few frames take less time than compiling would.
    learner = make_learner(frames, seed, jit_compile=not experiment.quick, **network)
    log = train(learner, frames, scale["stretch"], seed, folder)

    scores = score(learner, frames, scale["held_out"], seed)
    seeds = range(seed + 2, seed + 2 + scale["clips"])
    clips = np.stack([ovsmc.data.moving_agent(FOLLOWED + FREE, each) for each in seeds])
    samples = sample_videos(learner.model, learner.proposal, clips[:, :FOLLOWED], FREE, SHOWN, seed)

    shown = np.concatenate([clips[:1], samples[0]])
    experiment.save_figure(draw_frames(shown))
    experiment.save_figure(draw_curve(log, scores), "curve")
    save_animation(shown, experiment.out / "moving_agent.gif")
    numbers = {
        "cpu_seconds": log["cpu_seconds"].sum(),
        "wall_seconds": log["wall_seconds"].sum(),
        "peak_megabytes": log["peak_megabytes"].iloc[[0, -1]].tolist(),
        "log_likelihood_per_frame": scores,
        "samples": shares(np.concatenate(samples)),
        "true_clips": shares(clips),
    }
    experiment.save_numbers(scale | network | numbers)


if __name__ == "__main__":
    main()
