"""Find the wrong labels among 1,000 digits: learn a weight for each, by the held-out loss.

The digits are those of Alpaydin and Kaynak (1998), as scikit-learn ships them.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from sklearn.datasets import load_digits

import jaxbl
from jaxbl import Box, Level


def load(rows: int = 1000, seed: int = 0) -> tuple[dict[str, tuple], np.ndarray]:
    """Training, validation and test sets, and which training labels were made wrong."""
    random, (images, labels) = np.random.default_rng(seed), load_digits(return_X_y=True)
    order = random.permutation(len(labels))
    validation, test, pool = np.split(order, [300, 700])
    train, wrong = np.resize(pool, rows), random.random(rows) < 0.4
    spoilt = (labels[train] + wrong * random.integers(1, 10, rows)) % 10
    return {
        "train": (images[train] / 16, spoilt),
        "validation": (images[validation] / 16, labels[validation]),
        "test": (images[test] / 16, labels[test]),
    }, wrong


def logits(model: dict, images: Array) -> Array:
    return images @ model["weights"] + model["bias"]


def losses(model: dict, images: Array, labels: Array) -> Array:
    return optax.softmax_cross_entropy_with_integer_labels(logits(model, images), labels)


def training_loss(trust: Array, model: dict, data: dict) -> Array:
    decay = sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(model))
    return jnp.mean(jax.nn.sigmoid(trust) * losses(model, *data["train"])) + 1e-3 * decay


def build(rows: int = 1000) -> jaxbl.Problem:
    model = {"weights": np.zeros((64, 10)), "bias": np.zeros(10)}
    return jaxbl.Problem(
        Level(Box(-6, 6, rows), lambda _, model, data: losses(model, *data["validation"]).mean()),
        Level(Box.like(model), training_loss),
    )


def main() -> tuple[float, float, float]:
    (data, wrong), problem = load(), build()
    solution = jaxbl.solve(problem, args=(data,))
    plain = jaxbl.respond(problem, np.full(len(wrong), 6.0), args=(data,))
    images, labels = data["test"]
    before, after = (np.mean(logits(r.y, images).argmax(1) == labels) for r in (plain, solution))
    caught = np.mean(solution.x[wrong] < 0)
    print(f"{caught:.0%} of the wrong labels lost their weight.")
    print(f"Test accuracy rose from {before:.1%} to {after:.1%}.")
    return float(caught), float(before), float(after)


if __name__ == "__main__":
    main()
