"""Run the commands of docs/real-scans.md and draw its picture: python scripts/real_scans.py DATA OUT"""

import os
import re
import shlex
import sys
from pathlib import Path

import torchspdhg as tsp
from torchspdhg.arrays.thumbnail import grey_range, middle_slice
from torchspdhg.cli import main
from torchspdhg.cli._main import _joined
from torchspdhg.cli._parser import build_parser, take
from torchspdhg.options import LOADING
from torchspdhg.report import new_figure, save_figure, show

data, output = (Path(name).absolute() for name in sys.argv[1:])
output.mkdir(parents=True, exist_ok=True)
page = (Path(__file__).parent.parent / "docs/real-scans.md").read_text(encoding="utf-8")
commands = re.findall(r"^torchspdhg (reconstruct .*)", page.replace("\\\n", " "), re.M)
figure, panels = new_figure(2, 4, 2.9, 3.0)
os.chdir(data)
for number, command in enumerate(commands):
    *arguments, name = shlex.split(command)
    path = output / name
    if not path.exists() and main([*arguments, str(path), "--plot", str(path.with_suffix(".png"))]):
        sys.exit(1)
    if number < panels.shape[1]:
        given, result = (
            vars(build_parser().parse_args(_joined([*arguments, name]))),
            tsp.load_result(path),
        )
        scan, image = tsp.load(given["input"], **take(given, LOADING)), middle_slice(result.image)
        plain = tsp.fbp(scan, image_shape=image.shape, voxel_size=result.voxel_size)
        show(panels[0, number], middle_slice(plain), f"{path.stem}: FBP", grey_range(image))
        show(panels[1, number], image, "SPDHG")
save_figure(figure, output / "real-scans.png", dpi=90)
