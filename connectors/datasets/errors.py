"""What can be wrong with a dataset."""

from btpf.errors import RigwatchError


class DatasetError(RigwatchError):
    """A dataset that cannot be read as it is."""
