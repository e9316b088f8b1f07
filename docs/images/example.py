"""Draws the README's picture from the README's own example: `python docs/images/example.py`."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

FOLDER = Path(__file__).parent
# The floor of the example's chance constraint.
FLOOR = 0.95
# The floor is one of the edges, so that no bar has both colours.
EDGES = FLOOR + 0.01 * np.arange(-55, 91)
HOLDS, FAILS = "#1f6fb2", "#d1495b"


def run_example() -> dict:
    readme = (FOLDER.parents[1] / "README.md").read_text(encoding="utf-8")
    names: dict = {}
    exec(re.findall(r"```python\n(.*?)```", readme, re.DOTALL)[0], names)
    return names


def draw(axes: plt.Axes, title: str, wealth: np.ndarray) -> None:
    fails = wealth < FLOOR
    axes.hist(wealth[~fails], EDGES, color=HOLDS)
    axes.hist(wealth[fails], EDGES, color=FAILS)
    axes.axvline(FLOOR, color="black", linewidth=1)
    axes.set_title(title, fontsize=10)
    place = {"transform": axes.transAxes, "y": 0.75}
    axes.text(0.01, s=f"below {FLOOR} in\n{fails.mean():.1%} of scenarios", color=FAILS, **place)
    axes.text(0.99, s=f"mean wealth\n{wealth.mean():.3f}", color=HOLDS, ha="right", **place)
    axes.set(xlabel="wealth at the end, for 1 invested", yticks=[], xlim=EDGES[[0, -1]])
    axes.spines[["left", "right", "top"]].set_visible(False)


def main() -> None:
    example = run_example()
    returns, shares = example["returns"], {a: x.value for a, x in example["m"].x.items()}
    # Without the chance constraint, everything goes into the asset with the best mean.
    best = returns.mean(axis=0).argmax()
    mix = ", ".join(f"{share:.0%} {asset}" for asset, share in shares.items())

    plt.rc("font", size=9)
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 2.5), sharey=True, layout="constrained")
    draw(left, f"Without the chance constraint\n100% {list(shares)[best]}", returns[:, best])
    draw(right, f"With it\n{mix}", returns @ list(shares.values()))
    figure.savefig(FOLDER / "example.png", dpi=110)


if __name__ == "__main__":
    main()
