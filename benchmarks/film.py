"""Chapter 4 of Ensley (2017) on another P3HT:PCBM film: fit ten patches, and fill in holes.

The image is cut into 25 × 25 tiles. Ten random ones are the replicates that both kernels fit. In
each of the others, two 4 × 4 holes are cut in turn, and predicted from the rest of that tile.
"""

import argparse
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import jaxspec as js
from benchmarks.harness import OUTPUT, print_table, save_json

TILE, HOLE, PIXEL_NM = 25, 4, 1.953
# On one hole, his spline's squared error was this much below his Matérn's.
ENSLEYS_GAIN = 0.263
CORNERS = [(6, 6), (15, 15)]
PIXELS = np.indices((TILE, TILE)).reshape(2, -1).T


def tiles(image: np.ndarray) -> np.ndarray:
    count = len(image) // TILE
    blocks = image[: count * TILE, : count * TILE].reshape(count, TILE, count, TILE)
    return blocks.swapaxes(1, 2).reshape(count**2, TILE**2)


def score_holes(fit: js.Fit, held_out: np.ndarray) -> dict[str, np.ndarray]:
    """Each score's mean over each hole, with shape `(hole, tile)`."""
    x, tables = PIXEL_NM * PIXELS, []
    for corner in CORNERS:
        hole = np.all((PIXELS - corner >= 0) & (PIXELS - corner < HOLE), axis=1)
        prediction = fit.predict(x[hole], given=(x[~hole], held_out[:, ~hole]), progress=False)
        tables.append(js.scores(prediction, held_out[:, hole]))
    shape = len(CORNERS), len(held_out), HOLE**2
    return {name: np.reshape([t[name] for t in tables], shape).mean(-1) for name in tables[0]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="has afm_p3ht_pcbm_height.csv")
    args = parser.parse_args()
    image = np.loadtxt(args.data / "afm_p3ht_pcbm_height.csv", delimiter=",")
    fitted, held_out = np.split(np.random.default_rng(0).permutation(tiles(image)), [10])
    warnings.simplefilter("always", js.ConvergenceWarning)
    OUTPUT.mkdir(exist_ok=True)

    figure, axes = plt.subplots(1, 3, figsize=(11.5, 3.3), layout="constrained")
    figure.colorbar(axes[0].imshow(image, extent=[0, len(image) * PIXEL_NM] * 2), label="nm")
    axes[0].set(title="Film height", xlabel="nm")
    found = {}
    for kernel in ("spline", "matern"):
        path = OUTPUT / f"film_{kernel}.nc"
        if not path.exists():
            js.fit(PIXEL_NM * PIXELS, fitted, kernel=kernel).save(path)
        fit = js.load(path)
        print(fit, fit.diagnostics, fit.summary().to_string(), sep="\n")
        found[kernel] = score_holes(fit, held_out)
        js.plot.spectrum(fit, axes[1], label=kernel)
    gains = 1 - found["spline"]["squared_error"] / found["matern"]["squared_error"]
    axes[2].hist(100 * gains.ravel(), 30, color="0.6")
    axes[2].axvline(100 * ENSLEYS_GAIN, color="C3", label="Ensley's hole")
    axes[2].set(title="The spline's gain on each hole", xlabel="% of the Matérn's squared error")
    axes[2].legend(frameon=False)
    js.plot.save(figure, OUTPUT / "film.png")

    rows = []
    for name, spline in found["spline"].items():
        # Holes in one tile share data, so the tile is the unit of the standard error.
        gaps = (spline - found["matern"][name]).mean(0)
        means = {kernel: scores[name].mean() for kernel, scores in found.items()}
        difference = {"difference": gaps.mean(), "se": gaps.std(ddof=1) / np.sqrt(len(gaps))}
        rows.append({"score": name, "holes": spline.size} | means | difference)
    spread = {"least_gain": gains.min(), "most_gain": gains.max(), "better": np.sum(gains > 0)}
    print_table(rows)
    print_table([spread | {"as_good_as_ensleys": np.sum(gains >= ENSLEYS_GAIN)}])
    save_json("film", [*rows, spread])


if __name__ == "__main__":
    main()
