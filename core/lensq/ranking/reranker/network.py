"""The network: one hidden layer of ReLUs beside a linear path, and its training."""

from typing import NamedTuple

import numpy as np

from lensq.linalg.arrays import Array, Floats32, Mask

_UNITS, _BATCH = 32, 64
_EPOCHS, _FEWEST_STEPS, _MOST_STEPS = 12, 300, 1500
# The weight decay is `_DECAY` over the number of cases.
_RATE, _DECAY = 0.005, 1500
# An input that hardly varied in training must not be magnified.
_LEAST_SPREAD = 0.1


class Network(NamedTuple):
    """Unit k gives max(x·weights[:, k], floors[k]). That is a ReLU plus a constant, which changes no order.

    The last unit has no floor, and so is the linear path. Inputs are clipped to the range seen in training.
    """

    least: Floats32
    most: Floats32
    weights: Floats32
    floors: Floats32
    outputs: Floats32

    def __call__(self, inputs: Floats32) -> Floats32:
        """Each candidate's merit. Only their order has a meaning."""
        units = np.minimum(np.maximum(inputs, self.least), self.most) @ self.weights
        merits: Floats32 = np.maximum(units, self.floors, out=units) @ self.outputs
        return merits


def train(inputs: Array, listed: Mask, hits: Mask, rank: int, rng: np.random.Generator) -> Network:
    """Minimise the softmax cross-entropy of each case's hits, by Adam with weight decay.

    `inputs` is cases × candidates × inputs. It starts from the order of the input `rank`, and the result is
    the mean of the weights over the second half of the steps.
    """
    some = rng.permutation(len(inputs))[:2000]
    sample, size = inputs[some][listed[some]].astype(np.float32), inputs.shape[2]
    least, most = sample.min(axis=0), sample.max(axis=0)
    mean, spread = sample.mean(axis=0), np.maximum(sample.std(axis=0), _LEAST_SPREAD)
    # A last input of 1 carries the biases.
    scaled = np.ones((*listed.shape, size + 1), np.float32)
    plain = inputs.clip(least, most, out=scaled[..., :size])
    plain -= mean
    plain /= spread
    counts = hits.sum(axis=1, keepdims=True)
    # A basket with many hits says more than one click, but not in proportion.
    targets = (hits / np.sqrt(counts) / np.sqrt(counts).mean()).astype(np.float32)
    absent = np.where(listed, 0, -np.inf).astype(np.float32)

    # The last row holds the output weights, and the last column is the linear path.
    weights = np.zeros((size + 2, _UNITS + 1), np.float32)
    weights[:size, :-1] = rng.normal(0, size**-0.5, (size, _UNITS))
    weights[rank, -1] = -0.7
    first, second, average = (np.zeros_like(weights) for _ in range(3))
    steps = int(np.clip(_EPOCHS * len(inputs) // _BATCH, _FEWEST_STEPS, _MOST_STEPS))
    for step in range(1, steps + 1):
        batch = rng.integers(len(inputs), size=_BATCH)
        gradient = _gradient(weights, scaled[batch], absent[batch], targets[batch])
        first += 0.1 * (gradient - first)
        second += 0.01 * (gradient * gradient - second)
        move = first / (1 - 0.9**step) / (np.sqrt(second / (1 - 0.99**step)) + 1e-6)
        weights[:, :-1] *= 1 - _RATE * _DECAY / len(inputs)
        weights -= _RATE * move
        average += (weights - average) / max(step - steps // 2, 1)

    folded = average[:size] / spread[:, None]
    floors, outputs = mean @ folded - average[size], average[-1].copy()
    floors[-1], outputs[-1] = -np.inf, 1
    return Network(least, most, folded, floors, outputs)


def _gradient(weights: Floats32, inputs: Floats32, absent: Floats32, targets: Floats32) -> Floats32:
    flat, outputs = inputs.reshape(-1, inputs.shape[2]), weights[-1, :-1]
    units = flat @ weights[:-1, :-1]
    active = units > 0
    units *= active
    merits = (units @ outputs + flat @ weights[:-1, -1]).reshape(targets.shape) + absent
    chances = np.exp(merits - merits.max(axis=1, keepdims=True))
    chances *= targets.sum(axis=1, keepdims=True) / chances.sum(axis=1, keepdims=True)
    errors, gradient = (chances - targets).ravel() / len(targets), np.zeros_like(weights)
    gradient[-1, :-1], gradient[:-1, -1] = errors @ units, errors @ flat
    gradient[:-1, :-1] = flat.T @ (active * errors[:, None]) * outputs
    return gradient
