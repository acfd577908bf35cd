"""Draw the pictures of the tutorial and the worked cases, by running the manual's own code."""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import jesloo
from jesloo import plots

DOCS = Path(__file__).parents[1] / "docs"
DOTS_PER_INCH = 90


def names_after(page: str, blocks: int | None = None) -> dict:
    """What a page's first blocks of Python define."""
    code = re.findall(r"^```python\n(.*?)^```", (DOCS / page).read_text("utf-8"), re.S | re.M)
    names: dict = {}
    exec("\n".join(code[:blocks]), names)
    return names


def main() -> None:
    images = DOCS / "images"
    names_after("curve.md")["figure"].savefig(images / "curve.png", dpi=DOTS_PER_INCH)

    study = names_after("goals.md", blocks=1)["study"]
    plots.event(study).savefig(images / "goal_threshold.png", dpi=DOTS_PER_INCH)

    with tempfile.TemporaryDirectory() as folder:
        script = Path(__file__).with_name("algorithm_1.py")
        subprocess.run([sys.executable, script, "--out", folder], check=True)
        shutil.copy(Path(folder) / "algorithm_1_paper.png", images)
        for arguments in (["new", "."], ["run", "study.toml"]):
            subprocess.run([sys.executable, "-m", "jesloo", *arguments], cwd=folder, check=True)
        shutil.copy(Path(folder) / "results/study/emulator.png", images / "starter.png")
        arm = DOCS.parent / "configs" / "beam" / "study.toml"  # It needs CalculiX.
        command = [sys.executable, "-m", "jesloo", "run", arm, "--out", "arm"]
        subprocess.run(command, cwd=folder, check=True)
        figure = plots.answer(jesloo.Study.open(Path(folder) / "arm"))
        figure.savefig(images / "optimum.png", dpi=DOTS_PER_INCH)


if __name__ == "__main__":
    main()
