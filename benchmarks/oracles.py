"""scikit-learn's models under edgeopt's penalties. benchmarks/oracles.py is a link to this file."""

from sklearn.linear_model import LogisticRegression


def logistic_regression(penalty, row_count, **keys):
    """Return the LogisticRegression that matches model.l2 = `penalty`, or model.l1 with `l1_ratio=1`.

    scikit-learn 1.10 deprecates `C` for `alpha` = 1 / C, which earlier releases lack. Both weigh the
    penalty against the sum of the rows' losses, where edgeopt takes their mean.
    """
    alpha = penalty * row_count
    strength = {"alpha": alpha} if "alpha" in LogisticRegression().get_params() else {"C": 1 / alpha}
    return LogisticRegression(**strength, **keys)
