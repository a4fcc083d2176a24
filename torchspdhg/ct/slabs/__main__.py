"""A rank as a process of its own: FOLDER RANK DEVICE. It ends when the process that started it does."""

import os
import sys
import threading
from pathlib import Path

from torchspdhg.ct.slabs import join
from torchspdhg.ct.slabs._launch import REFUSED
from torchspdhg.errors import InputError, TorchspdhgError


def _follow_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


if __name__ == "__main__":
    threading.Thread(target=_follow_parent, daemon=True).start()
    try:
        join(Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3])
    except TorchspdhgError as error:
        print(error, file=sys.stderr, flush=True)
        os._exit(REFUSED if isinstance(error, InputError) else 1)
