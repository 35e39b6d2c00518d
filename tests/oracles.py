"""Each update in naive dense NumPy, as its paper defines it. Pairs are columns, oldest first."""

import numpy as np
from numpy.linalg import det, eigvalsh, inv, norm
from scipy.linalg import solve_continuous_lyapunov
from scipy.optimize import minimize


def sym(A):
    return (A + A.T) / 2


def columns(pairs):
    return np.array([s for s, _ in pairs]).T, np.array([y for _, y in pairs]).T


def bfgs(B, s, y):
    return B - np.outer(B @ s, B @ s) / (s @ B @ s) + np.outer(y, y) / (s @ y)


def block(update, B, S, Y):
    """Lee and Sun's section II.C. With one column these are the classical updates."""
    Z = Y - B @ S
    if update == "broyden":
        return B + Z @ inv(S.T @ S) @ S.T
    if update == "bfgs":
        return B + Y @ inv(Y.T @ S) @ Y.T - B @ S @ inv(S.T @ B @ S) @ S.T @ B
    C = S if update == "psb" else Y
    V = inv(C.T @ S)
    return B + Z @ V @ C.T + C @ V @ Z.T - C @ V @ Z.T @ S @ V @ C.T


def block_inverse(H, S, Y):
    W = np.block([[Y.T @ S + Y.T @ H @ Y, Y.T @ S], [S.T @ Y, np.zeros((S.shape[1],) * 2)]])
    return H - np.hstack([H @ Y, S]) @ inv(W) @ np.vstack([Y.T @ H, S.T])


def doubled(needed, mu):
    while mu <= needed:
        mu *= 2
    return mu


def almost(M, S, Y, update, inverse, repair, target, mu0):
    """Return the updated B, or H if `inverse`, and μ."""
    new = block_inverse(M, S, Y) if inverse else block(update, M, S, Y)
    if repair in ("none", "symmetrize"):
        return (new if repair == "none" else sym(new)), 0.0
    new = sym(new)
    if target == "curvature":
        mu0 *= abs(S[:, -1] @ Y[:, -1]) / (Y[:, -1] @ Y[:, -1])
    term = S @ sym(inv(S.T @ Y)) @ S.T if target == "curvature" else new - M
    needed = max(0, -eigvalsh(term)[0])
    if repair == "oracle":
        mu = 0 if eigvalsh(new)[0] > 0 else mu0 - eigvalsh(new)[0]
    elif repair == "exact":
        mu = needed
    else:
        mu = 0 if target == "curvature" and needed < 1e-12 * norm(term) else doubled(needed, mu0)
    return new + mu * np.eye(len(M)), mu


def weighted(B, S, Y, Z, weights):
    """Gratton, Malmedy and Toint's n×n Lyapunov equation (2.5)."""
    A = np.eye(len(B)) + Z * weights @ S.T
    C = (Y - B @ S) * weights @ Z.T
    return B + solve_continuous_lyapunov(A, C + C.T)


def sqn(B, s, y, nominal):
    """Liu and Vander Wiel's (4) to (7). Returns B⁺, λ, r and ω."""
    r = y @ inv(B) @ y / (s @ y) - s @ y / (s @ B @ s)
    lam = max(nominal, 1 - (1 - 1e-6) / r)
    omega = y / (s @ y) - B @ s / (s @ B @ s)
    return bfgs(B, s, y) + (lam - 1) * (s @ y) * np.outer(omega, omega), lam, r, omega


def _root(A):
    U, sigma, _ = np.linalg.svd(A)
    return U * sigma @ U.T


def kernel(O, exact_last):
    K, o = _root(O), O[:, -1]
    return K - np.outer(K[-1], K[-1]) / K[-1, -1] + np.outer(o, o) / o[-1] if exact_last else K


def damp(H, s, y, sign, eps_s, eps_y):
    """Gubarev's (20) and (21), by a general constrained solver."""
    B = inv(H)

    def pair(theta):
        return (1 - theta[0]) * s + sign * theta[0] * H @ y, (1 - theta[1]) * y + sign * theta[1] * B @ s

    def slack(theta):
        a, b = pair(theta)
        return (sign * a @ b - np.array([eps_s * a @ B @ a, eps_y * b @ H @ b])) / (s @ B @ s + y @ H @ y)

    if slack([0, 0]).min() >= 0:
        return s, y, False
    constraints = {"type": "ineq", "fun": slack}
    best = minimize(lambda t: t @ t, [0.4, 0.4], bounds=[(0, 0.5)] * 2, constraints=constraints, tol=1e-16)
    return *pair(best.x), True


def is_stale(O):
    """Our test of a window: the asymmetry of its overlap, for pairs with sᵀy = ±1, times the size of the inverse."""
    O = O / np.sqrt(np.abs(np.outer(np.diag(O), np.diag(O))))
    return norm(O - O.T) * norm(inv(O)) > 3


def ssbroyden(H, s, y, first):
    """Al-Baali's self-scaled Broyden update."""
    sy, yHy = s @ y, y @ H @ y
    b, h = s @ inv(H) @ s / sy, yHy / sy
    a = b * h - 1
    rho = min(1, h * (1 - np.sqrt(a / (1 + a))))
    theta = max((rho - 1) / a, min(1 / rho, (1 - b) / b))
    sigma = 1 + a * theta
    q, r = abs(sigma) ** (1 / (1 - len(s))), min(1, 1 / b)
    tau = h / sigma if first else min(r * q, sigma) if theta <= 0 else r * min(q, 1 / theta)
    v = s / sy - H @ y / yHy
    return (H - np.outer(H @ y, H @ y) / yHy + (1 - theta) / sigma * yHy * np.outer(v, v)) / tau + np.outer(s, s) / sy


class Gubarev:
    """MS-BFGS, and MS-LBFGS as the remembered updates applied afresh to γ·I."""

    def __init__(
        self, n, secants, exact_last, eps_s=1e-2, eps_y=1e-3, memory=None, scale=1.0, forget=False, diagonal=False
    ):
        self.forget, self.D = forget, np.ones(n) if diagonal else None
        self.most, self.positive = max(1, min(secants, n, memory or n)), exact_last or secants == 0
        self.exact_last, self.eps, self.memory, self.scale = exact_last, (eps_s, eps_y), memory, scale
        self.H, self.pairs, self.windows, self.length = (scale or 1) * np.eye(n), [], [], 0

    def passes(self, S, Y):
        O = S.T @ Y
        if self.forget and is_stale(O):
            return False
        volume, trace = abs(det(O)), np.trace(inv(_root(O.T)))
        if self.exact_last:
            volume, trace = volume * O[-1, -1] / _root(O)[-1, -1], trace + 1 / O[-1, -1]
        return volume >= self.eps[0] * det(S.T @ inv(self.H) @ S) and 1 / trace >= self.eps[1] * np.trace(
            Y.T @ self.H @ Y
        )

    def learn(self, s, y):
        if self.scale is None and not self.pairs:
            self.H *= abs(s @ y) / (y @ y)
        self.damped = False
        if self.positive:
            s, y, self.damped = damp(self.H, s, y, 1, *self.eps)
        m = min(self.length + 1, self.most)
        while m > 1 and not self.passes(*columns([*self.pairs, (s, y)][-m:])):
            m -= 1
        if m == 1 and not self.positive:
            s, y, self.damped = damp(self.H, s, y, np.sign(s @ y), *self.eps)
        self.pairs.append((s, y))
        self.length, end = m, len(self.pairs)
        self.windows.append((end - m, end))
        if self.memory is None:
            self.H = self.updated(self.H, end - m, end)
            return self.H
        self.windows = [window for window in self.windows if window[0] >= end - self.memory]
        S, Y = columns(self.pairs[-m:])
        if self.D is not None and s @ y > 0:
            B = np.diag(y @ (self.D * y) / (s @ y) / self.D)
            self.D = 1 / np.diag(bfgs(B, s, y))
        D = np.eye(len(s)) if self.D is None else np.diag(self.D)
        gamma = np.trace(Y.T @ S @ inv(kernel(S.T @ Y, self.exact_last)) @ S.T @ Y) / np.trace(Y.T @ D @ Y)
        self.H = (self.scale or gamma) * D
        for window in self.windows:
            self.H = self.updated(self.H, *window)
        return self.H

    def updated(self, H, begin, end):
        S, Y = columns(self.pairs[begin:end])
        P = np.eye(len(H)) - Y @ inv(S.T @ Y) @ S.T
        return P.T @ H @ P + S @ inv(kernel(S.T @ Y, self.exact_last)) @ S.T
