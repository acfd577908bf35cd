"""Draw the pictures of the tutorial and the worked cases, by running the manual's own code."""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from harness import CONFIGS

import jesloo
from jesloo import plots

DOCS = Path(__file__).parents[1] / "docs"
DOTS_PER_INCH = 90
# Each of these is a picture that `jesloo run` draws for a config. The converter needs ngspice.
VALIDATIONS = {
    "heat_plate_validation.png": ("heat_plate.toml", "validation.png"),
    "heat_plate_field.png": ("heat_plate_field.toml", "validation-2-temperature.png"),
    "converter.png": ("converter/study.toml", "validation-3-voltage.png"),
}


def names_after(page: str, blocks: int | None = None) -> dict:
    """What a page's first blocks of Python define."""
    code = re.findall(r"^```python\n(.*?)^```", (DOCS / page).read_text("utf-8"), re.S | re.M)
    names: dict = {}
    exec("\n".join(code[:blocks]), names)
    return names


def run_config(config: Path, out: Path) -> Path:
    subprocess.run([sys.executable, "-m", "jesloo", "run", config, "--out", out], check=True)
    return out


def main() -> None:
    images = DOCS / "images"
    names_after("curve.md")["figure"].savefig(images / "curve.png", dpi=DOTS_PER_INCH)

    study = names_after("goals.md", blocks=1)["study"]
    plots.event(study).savefig(images / "goal_threshold.png", dpi=DOTS_PER_INCH)

    with tempfile.TemporaryDirectory() as name:
        folder, script = Path(name), Path(__file__).with_name("algorithm_1.py")
        subprocess.run([sys.executable, script, "--out", folder], check=True)
        shutil.copy(folder / "algorithm_1_paper.png", images)

        subprocess.run([sys.executable, "-m", "jesloo", "new", folder / "flight"], check=True)
        starter = run_config(folder / "flight" / "study.toml", folder / "starter")
        shutil.copy(starter / "emulator.png", images / "starter.png")

        arm = run_config(CONFIGS / "beam" / "study.toml", folder / "arm")  # It needs CalculiX.
        plots.answer(jesloo.Study.open(arm)).savefig(images / "optimum.png", dpi=DOTS_PER_INCH)

        for image, (config, drawn) in VALIDATIONS.items():
            out = run_config(CONFIGS / config, folder / Path(image).stem)
            shutil.copy(out / drawn, images / image)


if __name__ == "__main__":
    main()
