"""Small problems as dense matrices, and a float64 primal-dual solver that shares no code."""

import itertools

import numpy as np
import torch
from scipy import special

from vtv_torch import data_terms
from vtv_torch.operators import Matrix

from ..solver import oracle

TERMS = ("Gaussian", "weights", "L1", "Huber", "Poisson", "Poisson, raw")


class Case:
    """``Σ λ‖Gu‖₁ + D(Au)``, with the arguments that pose it to the package."""

    def __init__(self, kind, term, bounded, shape=(7, 8)):
        random, size = np.random.default_rng(0), int(np.prod(shape))
        self.scale = {"Poisson": 20.0, "Poisson, raw": 8000.0}.get(term, 1.0)
        clean = self.scale * (0.05 + 0.9 * (np.indices(shape).sum(0) % 7 > 3)).ravel()
        bands = itertools.product(oracle.H, repeat=len(shape))
        bank = [np.einsum(*(x for i, h in enumerate(hs) for x in (h, [i]))) for hs in bands]
        self.G = np.vstack([oracle.nabla(shape) @ oracle.convolution(k, shape) for k in bank])
        self.A, self.arguments, rows = np.eye(size), {"boundary": "periodic"}, np.s_[:]
        if kind == "kernel":
            kernel = random.random([3] * len(shape)) ** 3
            self.A, self.arguments["kernel"] = oracle.convolution(kernel, shape), kernel
        elif kind == "mask":
            rows = random.random(size) < 0.7
            self.arguments["mask"] = torch.from_numpy(rows.reshape(shape))
        elif kind == "matrix":
            self.A = 3 * random.random((40, size)) * (random.random((40, size)) < 0.2)
            self.arguments["operator"] = Matrix(self.A, shape)
        layout = (-1,) if kind == "matrix" else shape
        f = self._degrade(self.A @ clean, term, random, layout, rows)
        self.f, self.A = torch.from_numpy(f.reshape(layout)), self.A[rows]
        self.low, self.high = (0.1 * self.scale, 0.8 * self.scale) if bounded else (-np.inf, np.inf)
        self.arguments["bounds"] = (self.low, self.high) if bounded else None
        self.start = clean.clip(self.low, self.high)

    def _degrade(self, y, term, random, layout, rows):
        """Sets λ, the term's ``value``, and the proximal operator of its convex ``conjugate``."""
        if term.startswith("Poisson"):
            gain, offset = (2.0, 100.0) if "raw" in term else (1.0, 0.0)
            f = gain * random.poisson(y / gain) + offset
            q, self.lam = (f[rows] - offset) / gain, 0.003 if "raw" in term else 0.03
            self.arguments["data_term"] = data_terms.Poisson(gain, offset)
            self.value = lambda y: special.kl_div(q, abs(y) / gain).sum()
            self.conjugate = lambda z, s: (
                (z + 1 / gain - np.sqrt((z - 1 / gain) ** 2 + 4 * s * q)) / 2
            )
            return f
        f = y + 0.05 * random.normal(size=y.shape)
        if term in ("L1", "Huber"):
            f, delta, self.lam = f + (random.random(y.shape) < 0.1), 0.05 * (term == "Huber"), 0.1
            self.arguments["data_term"] = data_terms.Huber(delta) if delta else data_terms.L1()
            self.value = lambda y: (
                special.huber(delta, y - f[rows]) / delta if delta else abs(y - f[rows])
            ).sum()
            self.conjugate = lambda z, s: ((z - s * f[rows]) / (1 + s * delta)).clip(-1, 1)
            return f
        w, self.lam = np.ones_like(y), 0.01
        if term == "weights":
            w, self.lam = 100 * random.random(y.shape) ** 2 + 0.01, 0.2
            self.arguments["data_term"] = data_terms.Gaussian(w.reshape(layout))
        self.value = lambda y: 0.5 * (w[rows] * (y - f[rows]) ** 2).sum()
        self.conjugate = lambda z, s: (z - s * f[rows]) / (1 + s / w[rows])
        return f

    def energy(self, u):
        return self.lam * abs(self.G @ u.ravel()).sum() + self.value(self.A @ u.ravel())


def minimum(case, iterations=6000):
    """By Chambolle and Pock's method, from the clean image."""
    ratio, norm = 0.03 * case.scale / case.lam, np.linalg.norm(case.A, 2)
    tau, s, t = ratio / 4.2, 1 / (4.2 * ratio), 8 / (4.2 * ratio * norm**2)
    u = ahead = case.start
    p, z = np.zeros(len(case.G)), np.zeros(len(case.A))
    for _ in range(iterations):
        p = (p + s * (case.G @ ahead)).clip(-case.lam, case.lam)
        z = case.conjugate(z + t * (case.A @ ahead), t)
        last, u = u, (u - tau * (case.G.T @ p + case.A.T @ z)).clip(case.low, case.high)
        ahead = 2 * u - last
    return case.energy(u)
