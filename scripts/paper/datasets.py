"""LIBSVM files, or synthetic stand-ins of like shape."""

import numpy as np
import scipy.sparse
from sklearn.datasets import load_svmlight_file
from sklearn.preprocessing import normalize

# rows, columns, and roughly the entries in a row
SHAPES = {
    "w8a": (49_749, 300, 12),
    "sector": (6_412, 55_197, 160),
    "YearPredictionMSD": (463_715, 90, 90),
    "mnist": (60_000, 780, 150),
    "rcv1": (20_242, 47_236, 75),
}


def load(name, path, shrink):
    """A label, a CSR matrix with unit rows (empty ones stay empty), and the targets."""
    if path:
        A, b = load_svmlight_file(str(path))
    else:
        name, (A, b) = f"synthetic, like {name}", _synthetic(*SHAPES[name], shrink)
    A = scipy.sparse.csr_array(normalize(A))
    A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
    return f"{name} ({A.shape[0]} × {A.shape[1]})", A, b


def _synthetic(rows, columns, entries, shrink):
    """`shrink` times fewer rows, and as many times fewer columns if there are more columns than rows."""
    generator = np.random.default_rng(0)
    rows, columns = rows // shrink, columns // shrink if columns > rows else columns
    A = scipy.sparse.random_array(
        (rows, columns), density=min(entries / columns, 1), random_state=generator, format="csr"
    )
    # Real features differ widely in scale, which is what makes the problems hard.
    A = normalize(A @ scipy.sparse.diags_array(np.geomspace(1, 0.03, columns)))
    truth = generator.normal(size=columns) * (generator.random(columns) < 0.2)
    return A, A @ truth + 0.1 * generator.normal(size=rows)
