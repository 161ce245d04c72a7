"""The network: one hidden layer of ReLUs beside a linear path, and its training."""

from typing import NamedTuple

import numpy as np

from lensq.linalg.arrays import Array, Floats32, Indices, Mask
from lensq.linalg.jit import simd_kernel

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

    def order(self, inputs: Floats32) -> Indices:
        """The places of one case's candidates, from the best down. `inputs` is candidates × inputs."""
        order = np.arange(len(inputs))
        _order(inputs, *self, order)
        return order


@simd_kernel
def _order(
    inputs: Floats32,
    least: Floats32,
    most: Floats32,
    weights: Floats32,
    floors: Floats32,
    outputs: Floats32,
    order: Indices,
) -> None:
    # Candidates run along each row, so that one instruction serves many of them. Inputs go four at a time.
    size, last = len(inputs), len(least) - 1
    xs, unit = np.zeros((len(least) + 3, size), np.float32), np.empty(size, np.float32)
    merits = np.zeros(size, np.float32)
    for place in range(size):
        for at in range(len(least)):
            xs[at, place] = min(max(inputs[place, at], least[at]), most[at])
    for k in range(len(floors)):
        unit[:] = 0
        for at in range(0, len(least), 4):
            a, b = weights[at, k], weights[min(at + 1, last), k]
            c, d = weights[min(at + 2, last), k], weights[min(at + 3, last), k]
            for place in range(size):
                unit[place] += (
                    a * xs[at, place] + b * xs[at + 1, place] + c * xs[at + 2, place] + d * xs[at + 3, place]
                )
        for place in range(size):
            merits[place] += outputs[k] * max(unit[place], floors[k])
    for place in range(size):
        ahead = np.int32(0)
        for other in range(size):
            ahead = np.int32(
                ahead
                + ((merits[other] > merits[place]) | ((merits[other] == merits[place]) & (other < place)))
            )
        order[ahead] = place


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
