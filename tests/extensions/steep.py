"""A link: the logit of twice eta, which halves every estimate."""

from glmmbin.links import Link, Logit


class Steep(Link):
    name, symmetric, latent_sd = "steep", True, Logit.latent_sd / 2

    def log_cdf(self, eta, order=0):
        return [2**k * term for k, term in enumerate(Logit().log_cdf(2 * eta, order))]

    def quantile(self, p):
        return Logit().quantile(p) / 2
