"""Draw the README's picture, from the README's own example."""

import re
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).parent

if __name__ == "__main__":
    readme, names = (DOCS.parent / "README.md").read_text("utf-8"), {}
    exec(re.findall(r"```python\n(.*?)```", readme, re.S)[0], names)
    plt.close("all")
    axes = names["model"].plot(
        xlabel="Rate of surgery, against usual care (θ)",
        ylabel="Two-year risk of death",
        labels={"No intervention": "Usual care"},
    )
    axes.figure.savefig(DOCS / "_static" / "curve.png", dpi=110, bbox_inches="tight")
