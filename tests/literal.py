"""The formulas of the paper and of docs/last-crossing.md, transcribed as slowly as they read.

The tests check the library against them, and the speed benchmark times them.
"""

import math
from fractions import Fraction

import numpy as np
from scipy import sparse, stats
from scipy.optimize import linprog

TOLERANCE = 1e-9


def c(n):
    return sum(math.prod(1 - i / n for i in range(j)) for j in range(1, n + 1)) / (2 * n)


def class_cdf(scores, labels, k, label, t):
    own = scores[labels == label, k]
    return np.mean(own <= t) if len(own) else 0.0


def signed_cdf(scores, labels, W, t):
    return sum(
        W[k, label] * np.mean(labels == label) * class_cdf(scores, labels, k, label, t)
        for k in range(len(W))
        for label in range(len(W))
    )


def labelled(scores, labels):
    return np.sort(scores[np.arange(len(labels)), labels])


def order_statistic(values, alpha):
    rank = math.ceil((len(values) + 1) * (1 - Fraction(str(alpha))))
    return np.sort(values)[rank - 1] if rank <= len(values) else math.inf


def adaptive(scores, labels, W, alpha, delta):
    if delta <= alpha:
        for t in labelled(scores, labels):
            if signed_cdf(scores, labels, W, t) >= 1 - alpha + delta - TOLERANCE:
                return t
    return math.inf


def chaining_constants(K, n):
    root = math.sqrt(math.log(K + 2))
    return math.sqrt(2 * math.log(2 * K * n + 2)), 24 * root + 24 / root


def delta_simplified(W, n, epsilon):
    K = len(W)
    beta0, beta = 1 / (1 - epsilon), -epsilon / (1 - epsilon)
    norm = np.abs(W - beta0 * np.eye(K) - beta / K).sum(0).max()
    return c(n) * (abs(beta0) + abs(beta)) + 2 * norm * min(chaining_constants(K, n)) / math.sqrt(n)


def delta_finite_sample(W, n):
    """Both programs of Appendix B.4, by an exact LP solver. Variables: β, |β|, |Ω|, ‖Ω‖₁."""
    K, eye = len(W), sparse.identity
    shape = sparse.hstack([np.eye(K).reshape(-1, 1), sparse.kron(eye(K), np.ones((K, 1))) / K])
    columns = sparse.kron(np.ones((1, K)), eye(K))
    A = sparse.bmat(
        [
            [eye(K + 1), -eye(K + 1), None, None],
            [-eye(K + 1), -eye(K + 1), None, None],
            [shape, None, -eye(K * K), None],
            [-shape, None, -eye(K * K), None],
            [None, None, columns, -np.ones((K, 1))],
        ]
    )
    b = np.r_[np.zeros(2 * K + 2), W.ravel(), -W.ravel(), np.zeros(K)]
    first = np.r_[np.zeros(K + 1), c(n), np.full(K, c(n) / K), np.zeros(K * K)]
    costs = (np.r_[first, 2 * constant / math.sqrt(n)] for constant in chaining_constants(K, n))
    return min(linprog(cost, A, b, bounds=(None, None)).fun for cost in costs)


def clarkson(scores, labels, W, alpha):
    n, K = scores.shape
    rho = np.bincount(labels, minlength=K) / n
    delta = sum(
        (rho[j] * (1 - rho[j]) ** n + math.sqrt(math.pi * rho[j] / n))
        * np.abs(W - np.eye(K))[:, j].sum()
        for j in range(K)
    )
    ordered = labelled(scores, labels)
    for t in ordered if delta <= alpha else ():
        i = np.sum(ordered <= t)
        if (
            i / (n + 1)
            >= 1 - alpha - (signed_cdf(scores, labels, W, t) - i / n) + delta - TOLERANCE
        ):
            return t
    return math.inf


def label_conditional(scores, labels, W, alpha, optimistic):
    n, K = scores.shape
    counts = np.bincount(labels, minlength=K)
    rho, least = W @ counts / n, counts[counts > 0].min()
    thresholds = np.full(K, math.inf)
    for k in np.flatnonzero((counts > 0) & (rho > TOLERANCE)):
        V = W[k] * counts / n / rho[k]
        delta = c(counts[k]) + 2 * np.abs(np.delete(V, k)).sum() / math.sqrt(least) * min(
            K * math.sqrt(math.pi / 2),
            1 / math.sqrt(least) + math.sqrt((math.log(2 * K) + math.log(least)) / 2),
        )
        own = np.sort(scores[labels == k, k])
        for t in own if delta <= alpha else ():
            if (
                sum(V[j] * class_cdf(scores, labels, k, j, t) for j in range(K))
                >= 1 - alpha + delta
            ):
                thresholds[k] = t
                break
        if optimistic:
            thresholds[k] = min(thresholds[k], order_statistic(own, alpha))
    return thresholds


def covariance(scores, labels, W, grid):
    f = np.array(
        [
            [sum(W[k, y] * (row[k] <= t) for k in range(len(W))) for t in grid]
            for row, y in zip(scores, labels, strict=True)
        ]
    )
    return f.T @ f / len(f) - np.outer(f.mean(0), f.mean(0))


def spread(T):
    W, classes = np.linalg.inv(T), range(len(T))
    R = np.zeros_like(T)
    for y in classes:
        for label in classes:
            others = np.delete(W[:, label], y)
            R[y, label] = max(others[others > 0].sum(), -others[others < 0].sum())
    return max(T[:, y] @ R[y] ** 2 for y in classes), R[T.T > 0].max()


def tail(d, n, v, b):
    if d <= 0 or v == 0:
        return float(d <= 0)
    high = math.sqrt(n * v) * np.arange(1, 65) / 64
    z = b * d / high**2
    bennett = np.exp(-(high**2) / b**2 * ((1 + z) * np.log(1 + z) - z))
    normal = stats.norm.sf(d / high) + np.r_[math.inf, 0.56 * b / high[:-1]]
    return np.min([high**2 / (high**2 + d**2), bennett, normal], axis=0).max()


def level(T, n, alpha, confidence=None):
    v, b = spread(T)
    h = {d: tail(d, n, v, b) for d in range(-n, n + 1)}
    if confidence is None:
        chances, limit = np.full(n + 1, 1 / (n + 1)), alpha
    else:
        chances, limit = stats.binom.pmf(np.arange(n + 1), n, 1 - alpha), 1 - confidence
    for m in range(1, n + 1):
        if sum(chances[j] * h[m - j] for j in range(n + 1)) <= limit + 1e-14:
            return m
    return None


def last_crossing(scores, labels, W, m):
    if m is None:
        return math.inf
    threshold, weights = math.inf, W.T[labels]
    for t in np.unique(scores)[::-1]:
        if weights[scores <= t].sum() < m - TOLERANCE:
            break
        threshold = t
    return threshold


def walk(scores, weights, keys, level):
    """The first event, by falling score and then falling key, whose sum exceeds the level."""
    if level < 0:
        return math.inf
    events = [
        (value, key, sum(w for s, w in zip(row, jumps, strict=True) if s == value))
        for row, jumps, key in zip(scores, weights, keys, strict=True)
        for value in set(row)
    ]
    total = 0.0
    for value, _, jump in sorted(events, reverse=True):
        total += jump
        if total > level + 1e-9:
            return value
    raise AssertionError("the walk did not stop")


def reserve(matrix, label, rows):
    """The largest over j of the lesser of Scarf's bound and Chernoff's."""
    weights, others = np.linalg.inv(matrix)[label], np.arange(len(matrix)) != label
    variances = weights**2 @ matrix - (weights @ matrix) ** 2
    rates = np.logspace(-4, 1, 200) / np.abs(weights).max()
    logs = np.log(np.exp(rates[:, None] * weights) @ matrix)
    j = np.arange(1, rows + 2)[:, None]
    scarf = (j * variances[label] + (rows + 1 - j) * variances[others].max()) / (4 * j)
    exponent = j * logs[:, label] + (rows + 1 - j) * logs[:, others].max(1) - 1 - np.log(rates * j)
    return np.minimum(scarf[:, 0], (exponent / rates).min(1)).max()
