"""Figures. They are drawn without pyplot, so they need no display and change no global state."""

from torchspdhg.drawing import check_figure_path, new_figure, save_figure, show
from torchspdhg.report._choices import choices_figure
from torchspdhg.report._pictures import contact_sheet, reconstruction_figure, scan_figure
from torchspdhg.report._sweep import sweep_figure

__all__ = [
    "check_figure_path",
    "choices_figure",
    "contact_sheet",
    "new_figure",
    "reconstruction_figure",
    "save_figure",
    "scan_figure",
    "show",
    "sweep_figure",
]
