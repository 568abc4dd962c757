import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_array

from edgeopt.core.sparse import SparseRows


@pytest.mark.parametrize("density", [0, 0.1, 0.5, 1])
def test_sparse_rows_act_as_the_dense_ones_do(density):
    random = np.random.default_rng(1)
    dense = random.normal(size=(9, 5)) * (random.random((9, 5)) < density)
    csr = csr_array(dense)
    rows = SparseRows(csr.indptr.astype(np.intp), csr.indices.astype(np.intp), csr.data, 5)
    assert (rows.shape, len(rows)) == ((9, 5), 9)
    for which in (slice(2, 7), slice(5, 2), slice(None, None, -2), np.array([8, 0, -1]), dense[:, 0] > 0):
        assert_array_equal(rows[which].dense(), dense[which])
        assert_allclose(rows[which] @ np.ones(5), dense[which].sum(axis=1))
    for more in ((), (3,)):
        right, left = random.normal(size=(5, *more)), random.normal(size=(9, *more))
        assert_allclose(rows @ right, dense @ right)
        assert_allclose(rows.weighted_sum(left), dense.T @ left)
    assert_array_equal(rows.scaled(np.arange(5.0)).squared().dense(), (dense * np.arange(5)) ** 2)
    both = SparseRows.stacked([SparseRows.of(dense), rows.widened(7)])
    assert_array_equal(both.dense(), np.pad(np.vstack([dense, dense]), [(0, 0), (0, 2)]))
