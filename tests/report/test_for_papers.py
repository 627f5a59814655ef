"""Tables and figures as a paper takes them."""

import numpy as np
import pytest
from matplotlib import pyplot

import glmmbin as gb
from tests.support import APPLE, STRAWBERRY, TOENAIL, close, fitted, load


def test_side_by_side_shows_ratios_with_their_intervals():
    fit = fitted(TOENAIL, "toenail")
    text = str(
        gb.side_by_side({"full": fit, "main": fit.update(". ~ . - treatment:month")}, ratios=True)
    )
    line = next(line for line in text.splitlines() if line.startswith("month"))
    for value in np.exp([fit.params["month"], *fit.conf_int().loc["month"]]):
        assert f"{value:.2f}" in line or f"{value:.3f}" in line


def test_latex_takes_digits_and_leaves_out_stars():
    fit = fitted(TOENAIL, "toenail")
    text = fit.summary().to_latex(digits=6, stars=False)
    assert f"{abs(fit.params['month']):.6f}" in text
    assert "***" not in text
    assert "***" in fit.summary().to_latex()


def test_facets_hold_their_own_means_and_data():
    fit, data = fitted(APPLE, "apple"), load("apple")
    made = fit.plot_effects("density", facet="variety", data=True)
    means = fit.emmeans("~ density | variety").to_frame().estimate
    for axes, (variety, rows) in zip(made, data.groupby("variety"), strict=True):
        assert axes.get_title() == f"variety = {variety}"
        close(axes.lines[0].get_ydata(), means[variety], 1e-12)
        dots = axes.collections[0].get_offsets()
        close(dots[:, 1], rows.infected / rows.n, 1e-12)
        close(dots[:, 0], rows.density.rank(method="dense") - 1, 0.1)
    assert len({axes.get_ylim() for axes in made}) == 1
    with pytest.raises(gb.FitError, match="response's own scale"):
        fit.plot_effects("density", data=True, scale="link")


def test_single_trials_are_pooled_and_grades_have_a_share_each():
    axes = fitted(TOENAIL, "toenail").plot_effects("treatment", data=True)
    shares = load("toenail").groupby("treatment").severe.mean()
    close(sorted(axes.collections[0].get_offsets()[:, 1]), sorted(shares), 1e-12)
    axes = fitted(STRAWBERRY, "strawberry", "ordinal").plot_effects("male", data=True)
    counts = load("strawberry")[["c1", "c2", "c3"]]
    close(axes.collections[2].get_offsets()[:, 1], counts.c2 / counts.sum(axis=1), 1e-12)


def test_a_long_caterpillar_names_its_extremes_or_the_levels_asked_for():
    fit = fitted(TOENAIL, "toenail")
    order = [str(level) for level in fit.ranef()["patient"].iloc[:, 0].sort_values().index]
    assert [name.get_text() for name in fit.plot_ranef().texts] == order[:3] + order[-3:]
    assert {name.get_text() for name in fit.plot_ranef(labels=[1, "2"]).texts} == {"1", "2"}
    assert len(fit.plot_ranef(labels=True).get_yticklabels()) == 294
    with pytest.raises(gb.FitError, match="no level '0'"):
        fit.plot_ranef(labels=[0])


def test_residuals_against_a_column():
    fit = fitted(TOENAIL, "toenail")
    dots = fit.plot_residuals("pearson", against="month")[1].collections[0].get_offsets()
    close(dots, np.column_stack([load("toenail").month, fit.residuals("pearson")]), 1e-12)
    axes = fit.plot_residuals("pearson", against="treatment")[1]
    means = fit.residuals("pearson").groupby(load("toenail").treatment).mean()
    close(axes.lines[-1].get_ydata(), means, 1e-12)


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_a_legend_is_hidden_by_no_other_panel(layout):
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 4), layout=layout)
    for axes in (left, right):
        fitted(TOENAIL, "toenail").plot_effects("month", "treatment", ax=axes)
    figure.canvas.draw()
    assert not left.get_legend().get_window_extent().overlaps(right.bbox)
    assert right.get_legend().get_window_extent().x1 <= figure.bbox.x1
