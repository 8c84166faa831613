"""Public tables, whose sources are in the README beside this file."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

FOLDER = Path(__file__).parent


def read_frame(name: str) -> pd.DataFrame:
    return pd.read_csv(FOLDER / f"{name}.csv")


def read_table(name: str) -> tuple[np.ndarray, Any]:
    """The numeric columns of the complete rows, and their known groups or None."""
    frame = read_frame(name)
    y = frame.drop(columns="class", errors="ignore").select_dtypes("number").dropna()
    return y.to_numpy(float), frame["class"][y.index].to_numpy() if "class" in frame else None
