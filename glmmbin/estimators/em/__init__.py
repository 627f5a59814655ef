"""The papers' EM algorithms: McCulloch's, Jansen's, Monte Carlo EM and SAEM."""
