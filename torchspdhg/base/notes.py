"""What was guessed, found or done on the way from a file to an image."""

from typing import Self


class Note(str):
    """A text with a `kind`, so that programs need not search its words.

    The kinds of a scan's notes are "info", "step" (asked for), "mend" (done unasked), "guess",
    "doubt" and "missing", and those that results repeat as warnings: "level", "fields", "tilt", "dead-row",
    "lost-views" and "values".

    Args:
        text: What to say.
        kind: One of the kinds above.
    """

    kind: str

    def __new__(cls, text: str, kind: str = "info") -> Self:
        note = super().__new__(cls, text)
        note.kind = kind
        return note

    @property
    def warns(self) -> bool:
        """Whether it tells of a fault that was not mended."""
        return self.kind in ("level", "fields", "tilt", "dead-row", "lost-views", "values")

    @property
    def text(self) -> str:
        """The words alone."""
        return str.__str__(self)


class Caution(Note):
    """The message of one of a result's warnings, as it is given to `warnings.warn`."""


def as_note(text: str) -> Note:
    """A note from itself, or from plain text."""
    return text if isinstance(text, Note) else Note(text)
