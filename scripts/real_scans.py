"""Run the commands of docs/real-scans.md and draw its pictures: python scripts/real_scans.py DATA OUT"""

import os
import re
import shlex
import sys
from pathlib import Path

import numpy as np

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
        given = vars(build_parser().parse_args(_joined([*arguments, name])))
        result = tsp.load_result(path)
        scan, image = tsp.load(given["input"], **take(given, LOADING)), middle_slice(result.image)
        plain = tsp.fbp(scan, image_shape=image.shape, voxel_size=result.voxel_size)
        show(panels[0, number], middle_slice(plain), f"{path.stem}: FBP", grey_range(image))
        show(panels[1, number], image, "SPDHG")
save_figure(figure, output / "real-scans.png", dpi=90)


CORRECTED = {
    "dendrite/RealDataDend.mat": ({"air": 100, "bin": 2}, {"rings": True}),
    "instruments/cil-rock/Sinogram_Rock_sample_3D.nxs": ({}, {"rings": True}),
    "mishaps/rings/scan.h5": ({}, {"rings": True}),
    "htc2022/htc2022_ta_full.mat": ({}, {"beam_hardening": "auto"}),
}
figure, panels = new_figure(3, len(CORRECTED), 2.9, 3.0)
for (first, second, third), (name, (reading, cure)) in zip(
    panels.T, CORRECTED.items(), strict=True
):
    plain, cured = (tsp.load(name, **reading | own).middle() for own in ({}, cure))
    plain = plain.replace(geometry=cured.geometry)
    before, after = (middle_slice(tsp.fbp(scan, window="hann")) for scan in (plain, cured))
    show(first, before, Path(name).parent.name)
    if "rings" in cure:
        filtered = tsp.fbp(tsp.preprocess.suppress_rings(plain), window="hann")
        show(second, middle_slice(filtered), "a sorting filter", grey_range(before))
        show(third, after, "--rings", grey_range(before))
    else:
        for image, label in ((before, "before"), (after, "after")):
            band = image[len(image) // 2 - 3 :][:6].mean(0)
            second.plot(band / np.median(band[band > band.max() / 2]), linewidth=0.7, label=label)
        second.set(ylim=(0.8, 1.25), title="across the disc, over its median")
        second.legend(frameon=False)
        show(third, after, "--beam-hardening auto")
save_figure(figure, output / "corrections.png", dpi=90)
