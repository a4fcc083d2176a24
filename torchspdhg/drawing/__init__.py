"""What all figures share. None needs a display, and only one that is `shown` touches pyplot."""

from torchspdhg.drawing._convergence import show_convergence
from torchspdhg.drawing._style import (
    COLOURS,
    check_figure_path,
    literal,
    new_figure,
    save_figure,
    show,
)

__all__ = [
    "COLOURS",
    "check_figure_path",
    "literal",
    "new_figure",
    "save_figure",
    "show",
    "show_convergence",
]
