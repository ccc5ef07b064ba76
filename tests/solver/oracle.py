"""The paper's mathematics in float64 NumPy, sharing nothing with the package."""

import numpy as np
from scipy import ndimage, optimize

H = [np.array([1, 2, 1]) / 4, np.sqrt(2) * np.array([1, 0, -1]) / 4, np.array([-1, 2, -1]) / 4]
BANK = np.array([np.outer(a, b) for a in H for b in H])


def matrix(operator, shape):
    """A linear operator on images as a dense matrix."""
    basis = np.eye(np.prod(shape)).reshape(-1, *shape)
    return np.array([operator(image).ravel() for image in basis]).T


def convolution(kernel, shape):
    return matrix(lambda u: ndimage.convolve(u, kernel, mode="wrap"), shape)


def nabla(shape, spacing=None):
    steps = [matrix(lambda u, a=a: np.roll(u, -1, a) - u, shape) for a in range(len(shape))]
    return np.vstack([step / side for step, side in zip(steps, spacing or [1] * 3, strict=False)])


def algorithm_1(
    f, lam, gamma, iterations, kernel=None, bank=BANK, simplified=False, tol=0, spacing=None
):
    """Returns the image and the number of iterations."""
    a = np.eye(f.size) if kernel is None else convolution(kernel, f.shape)
    grad = nabla(f.shape, spacing)
    g = [grad @ convolution(k, f.shape) for k in bank]
    system = sum(c * gi.T @ gi for c, gi in zip(gamma, g, strict=True))
    system = a.T @ a + (gamma[1] * grad.T @ grad if simplified else system)
    d, b, u = np.zeros((len(g), len(grad))), np.zeros((len(g), len(grad))), f.ravel()
    for count in range(1, iterations + 1):  # noqa: B007
        rhs = sum(gamma[i] * g[i].T @ (d[i] - b[i]) for i in range(len(g)))
        previous, u = u, np.linalg.solve(system, a.T @ f.ravel() + rhs)
        for i in range(len(g)):
            v = g[i] @ u + b[i]
            d[i] = np.sign(v) * np.maximum(abs(v) - lam[i] / gamma[i], 0)
            b[i] = v - d[i]
        if np.linalg.norm(u - previous) <= tol * np.linalg.norm(previous):
            break
    return u.reshape(f.shape), count


def regulariser(shape, lam, bank=BANK):
    """``R`` with ``‖R u‖₁ = Σ λᵢ ‖∇Fᵢu‖₁``. Each ``λᵢ`` is a number or a map."""
    weights = [
        np.tile(np.broadcast_to(weight, shape).ravel(), len(shape))[:, None] for weight in lam
    ]
    grad = nabla(shape)
    return np.vstack(
        [w * (grad @ convolution(k, shape)) for w, k in zip(weights, bank, strict=True)]
    )


def minimiser(f, lam, kernel=None):
    """The minimiser of (9), from its dual: least squares with bounds, by an active-set method."""
    a = np.eye(f.size) if kernel is None else convolution(kernel, f.shape)
    m = np.linalg.solve(a.T, regulariser(f.shape, lam).T)
    p = optimize.lsq_linear(m, f.ravel(), (-1, 1), method="bvls", tol=1e-14).x
    return np.linalg.solve(a, f.ravel() - m @ p).reshape(f.shape)


def primal_dual(f, lam, a, steps=30000, bank=BANK):
    """The minimiser of ``‖R u‖₁ + ½ ‖a u - f‖²`` for any matrix ``a``, by Chambolle and Pock."""
    r = regulariser(f.shape, lam, bank)
    tau, s = 0.05 / np.linalg.norm(r, 2), 19.8 / np.linalg.norm(r, 2)
    inverse, target = np.linalg.inv(np.eye(f.size) + tau * a.T @ a), tau * a.T @ f.ravel()
    u = ahead = f.ravel()
    p = np.zeros(len(r))
    for _ in range(steps):
        p = np.clip(p + s * (r @ ahead), -1, 1)
        new = inverse @ (u - tau * (r.T @ p) + target)
        u, ahead = new, 2 * new - u
    return u.reshape(f.shape)
