"""A covariance structure that is not linear: one sd, and a correlation of rho ** lag."""

import numpy as np

from glmmbin.covariance.base import Reported, Structure


class Series(Structure):
    """theta is the sd and an angle, whose cosine is rho. The zero of each is a boundary."""

    name = "series"
    pivots = np.array([0, 1])
    reported = (Reported("sd", 0, 0, "each"), Reported("corr", 0, 1, "neighbours"))

    def factor(self, theta):
        sd, angle = theta
        lags = np.subtract.outer(*2 * [np.arange(self.size)])
        innovations = np.r_[1, np.full(self.size - 1, np.sin(angle))]
        return sd * np.tril(np.cos(angle) ** np.abs(lags)) * innovations

    def from_covariance(self, covariance):
        variance = np.diag(covariance).mean()
        rho = np.diag(covariance, 1).mean() / variance if variance else 0
        return np.array([np.sqrt(variance), np.arccos(np.clip(rho, -1, 1))])
