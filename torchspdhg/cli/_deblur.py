"""`torchspdhg deblur`."""

from typing import Any

from torchspdhg.base.files import as_path, refuse_clashes
from torchspdhg.cli._messages import progress
from torchspdhg.cli._outputs import conclude
from torchspdhg.cli._parser import DEBLURRING, take
from torchspdhg.errors import InputError
from torchspdhg.imaging import deblur, gaussian_kernel
from torchspdhg.io import Picture, read_kernel


def run(given: dict[str, Any]) -> int:
    """Colour channels are deblurred one by one, and transparency is kept as it is."""
    options: dict[str, Any] = {"device": "auto"} | take(given, DEBLURRING)
    width, kernel_file, _, overwrite, quiet = (
        options.pop(name, None) for name in ("gaussian", "kernel", "json", "overwrite", "quiet")
    )
    if (width is None) == (kernel_file is None):
        raise InputError("give the blur with either --gaussian SIGMA or --kernel FILE")
    picture, output = Picture(as_path(given["input"])), as_path(given["output"])
    refuse_clashes({"--output": output}, [as_path(kernel_file)] if kernel_file else [])
    picture.check_output(output, bool(overwrite))
    kernel = (
        read_kernel(as_path(kernel_file))
        if width is None
        else gaussian_kernel(width, picture.channels.shape)
    )
    with progress(bool(quiet)) as callback:
        result = deblur(
            picture.channels,
            kernel,
            lower=picture.lower,
            upper=picture.upper,
            callback=callback,
            **options,
        )
    picture.write(result.image.numpy(), output, bool(overwrite))
    return conclude(result, given, {})
