"""Recorded datasets: a folder with `cells.csv`, and raw files or long tables."""

from connectors.datasets.dataset import Dataset, DatasetCell, is_dataset, open_dataset
from connectors.datasets.errors import DatasetError

__all__ = ["Dataset", "DatasetCell", "DatasetError", "is_dataset", "open_dataset"]
