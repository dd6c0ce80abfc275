"""Evaluates XGBoost's JSON model without XGBoost, which is slow to import and takes ten times as long for one row."""

import json

import numpy as np

from btpf.packing import Floats


class Forest:
    """Regression trees, laid end to end so that all are walked at once. Raises ValueError for any other model."""

    def __init__(self, model_json: str, input_count: int) -> None:
        try:
            learner = json.loads(model_json)["learner"]
            trees = learner["gradient_booster"]["model"]["trees"]
            self._base = float(learner["learner_model_param"]["base_score"].strip("[]"))
            sizes = [len(tree["left_children"]) for tree in trees]
            left, right, inputs, conditions = (
                np.concatenate([tree[name] for tree in trees])
                for name in ("left_children", "right_children", "split_indices", "split_conditions")
            )
        except (KeyError, TypeError, AttributeError, ValueError) as error:
            raise ValueError(f"not an XGBoost model in JSON ({error!r})") from None
        self._roots = np.cumsum([0, *sizes[:-1]])
        nodes, offsets, leaf = np.arange(len(left)), np.repeat(self._roots, sizes), left < 0
        children = np.column_stack((left, right)) + offsets[:, None]
        sound = leaf | ((children > nodes[:, None]) & (children < len(nodes))).all(axis=1)
        if not sound.all() or inputs.min() < 0 or inputs.max() >= input_count:
            raise ValueError("the trees do not belong to this definition")
        # A leaf leads to itself, so trees of different depths can take the same number of steps.
        self._children = np.where(leaf[:, None], nodes[:, None], children).ravel()
        self._inputs = inputs
        self._conditions = conditions.astype(np.float32)  # at a leaf, its value
        self._depth, level = 0, self._roots
        while len(level := level[~leaf[level]]):
            self._depth, level = self._depth + 1, np.unique(children[level])

    def predict(self, inputs: Floats) -> Floats:
        values = inputs.astype(np.float32).ravel()
        row_starts = np.arange(0, inputs.size, inputs.shape[1])[:, None]
        nodes = np.repeat(self._roots[None], len(inputs), axis=0)
        for _ in range(self._depth):
            nodes = self._children[2 * nodes + (values[row_starts + self._inputs[nodes]] >= self._conditions[nodes])]
        total: Floats = self._base + self._conditions[nodes].sum(axis=1, dtype=np.float64)
        return total
