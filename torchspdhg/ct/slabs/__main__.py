"""A rank as a process of its own: FOLDER RANK DEVICE. It ends when the process that started it does."""

import os
import sys
import threading
from pathlib import Path

from torchspdhg.ct.slabs import join
from torchspdhg.errors import TorchspdhgError


def _follow_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


if __name__ == "__main__":
    threading.Thread(target=_follow_parent, daemon=True).start()
    try:
        join(Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3])
    except TorchspdhgError as error:
        sys.exit(str(error))
