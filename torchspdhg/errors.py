"""The errors and the warning that torchspdhg raises."""


class TorchspdhgError(Exception):
    """Base of every error that torchspdhg raises on purpose."""


class InputError(TorchspdhgError, ValueError):
    """An argument or a file cannot be used; the message names the cause."""


class TorchspdhgWarning(UserWarning):
    """Something was guessed, or a run did less than was asked."""
