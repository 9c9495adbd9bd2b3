"""The paper's algorithms and tuning losses, transcribed literally on full kernel matrices."""

import numpy as np
from scipy.spatial.distance import cdist, pdist


class Standardised:
    """A study's columns, with the median-heuristic Gaussian kernel of each role."""

    def __init__(self, study):
        self.raw = {
            letter: study.data[np.atleast_1d(study.roles[role])].to_numpy(float)
            for letter, role in zip("ayzwx", study.roles, strict=True)
        }
        self.values = {letter: self.scale(letter, raw) for letter, raw in self.raw.items()}
        self.y = self.values["y"][:, 0]

    def scale(self, letter, raw):
        return (raw - self.raw[letter].mean(axis=0)) / self.raw[letter].std(axis=0)

    def gram(self, letter, at=None):
        values = self.values[letter]
        others = values if at is None else self.scale(letter, np.reshape(at, (-1, 1)))
        if not values.size:
            return np.ones((len(values), len(others)))
        return np.exp(
            -cdist(values, others, "sqeuclidean") / np.median(pdist(values, "sqeuclidean"))
        )

    def unscale(self, curve):
        return curve * self.raw["y"].std() + self.raw["y"].mean()


def ridge(gram, penalty, right):
    return np.linalg.solve(gram + len(gram) * penalty * np.eye(len(gram)), right)


def leave_one_out(inputs, targets, penalty):
    hat = np.eye(len(inputs)) - ridge(inputs, penalty, inputs)
    scaled = hat / np.diag(hat)[:, None]
    return np.trace(scaled @ targets @ scaled.T) / len(inputs)


class LiteralBridge(Standardised):
    """Algorithms 1 and 2. Covariates join both proxies."""

    def __init__(self, study, first):
        super().__init__(study)
        self.one, self.two = np.flatnonzero(first), np.flatnonzero(~first)
        self.KA = self.gram("a")
        self.KZ, self.KW = self.gram("z") * self.gram("x"), self.gram("w") * self.gram("x")
        self.K1 = (self.KW * self.KA)[np.ix_(self.one, self.one)]

    def embeddings(self, lambda1, rows, theta=None):
        """B and B-bar (or B-tilde, given theta) for the second stage; C and C-bar for the first."""
        KW, KA = self.KW[np.ix_(self.one, rows)], self.KA[np.ix_(self.one, rows)]
        theta = np.full(len(rows), 1 / (len(rows) - 1)) if theta is None else theta
        others = theta[:, None] * (1 - np.eye(len(rows)))
        return ridge(self.K1, lambda1, KW * KA), ridge(self.K1, lambda1, (KW @ others) * KA)

    def inner(self, left, right, rows):
        """Inner products of the m + 1 terms of the bridge with tensors at ``rows``."""
        KZ, KA = self.KZ[np.ix_(self.one, self.one)], self.KA[np.ix_(self.two, rows)]
        B, mean = left
        return np.vstack([(B.T @ KZ @ right) * KA, ((mean.T @ KZ @ right) * KA).mean(axis=0)])

    def second_stage(self, left):
        L = self.inner(left, left[0], self.two).T
        M = self.inner(left, left[1], self.two).mean(axis=1)
        return L, M, np.column_stack([L.T, M])

    def alpha(self, L, M, N, lambda2):
        return np.linalg.lstsq(L.T @ L / len(L) + lambda2 * N, M, rcond=1e-15)[0]

    def curve(self, at, lambda1, lambda2, lambda3, zeta=None, given=None):
        theta = None
        if given is not None:
            theta = ridge(
                self.KA[np.ix_(self.two, self.two)], zeta, self.gram("a", given)[self.two, 0]
            )
        B, mean = left = self.embeddings(lambda1, self.two, theta)
        toward = self.gram("a", at)
        D = (self.KZ[self.one] * self.y) @ ridge(self.KA, lambda3, toward)
        E = np.vstack(
            [(B.T @ D) * toward[self.two], ((mean.T @ D) * toward[self.two]).mean(axis=0)]
        )
        return self.unscale(self.alpha(*self.second_stage(left), lambda2) @ E)

    def lambda1_loss(self, grid):
        return [leave_one_out(self.K1, self.KZ[np.ix_(self.one, self.one)], v) for v in grid]

    def lambda3_loss(self, grid):
        return [leave_one_out(self.KA, self.KZ * np.outer(self.y, self.y), v) for v in grid]

    def zeta_loss(self, grid):
        second = np.ix_(self.two, self.two)
        return [leave_one_out(self.KA[second], self.KW[second], v) for v in grid]

    def lambda2_loss(self, grid, lambda1, variance=1.0):
        left, (C, mean) = self.embeddings(lambda1, self.two), self.embeddings(lambda1, self.one)
        L, M, N = self.second_stage(left)
        held_out, linear = (
            self.inner(left, C, self.one),
            self.inner(left, mean, self.one).mean(axis=1),
        )
        eigenvalues, m = np.linalg.eigvalsh(L[:, :-1]), len(L)
        losses = []
        for value in grid:
            alpha = self.alpha(L, M, N, value)
            complexity = 2 * variance / m * np.sum(eigenvalues / (eigenvalues + m * value))
            losses.append(np.mean((alpha @ held_out) ** 2) - 2 * alpha @ linear + complexity)
        return losses
