"""Plots of estimates. Each takes frames, and returns matplotlib axes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmmbin.inference.prediction.maps import Map
from glmmbin.report import canvas
from glmmbin.report.canvas import COLOURS, DASHES, GUIDE, text, texts

MAX_LABELS = 40  # more would overlap


def _whiskers(axes: Any, frame: pd.DataFrame, named: bool) -> None:
    places = np.arange(len(frame))
    axes.hlines(
        places,
        frame["lower"],
        frame["upper"],
        color=COLOURS[0],
        linewidth=1.4 if named else 0.6,
        alpha=1 if named else 0.5,
    )
    axes.plot(frame["estimate"], places, "o", color=COLOURS[0], markersize=5 if named else 2)
    axes.set_yticks(places if named else [], texts(frame.index) if named else [])
    axes.set_ylim(-0.6, len(frame) - 0.4)


def coefficients(frame: pd.DataFrame, xlabel: str, ratios: bool, ax: Any) -> Any:
    (axes,) = canvas.panels(ax, 1, (6.4, 1.3 + 0.28 * len(frame)))
    _whiskers(axes, frame[::-1], named=True)
    axes.axvline(float(ratios), **GUIDE)
    if ratios:
        from matplotlib import ticker

        axes.set_xscale("log")
        decades = np.ptp(np.log10(axes.get_xlim()))
        axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if decades < 3 else (1,)))
        if decades < 0.8:
            axes.xaxis.set_major_locator(ticker.MaxNLocator(6))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_locator(ticker.NullLocator())
    axes.set_xlabel(xlabel)
    return axes


def caterpillars(frames: Mapping[tuple[str, str], pd.DataFrame], level: str, ax: Any) -> Any:
    """A panel for each effect of each group, with the levels in order of their effects."""
    tallest = max(min(len(frame), MAX_LABELS) for frame in frames.values())
    made = canvas.panels(ax, len(frames), (4.2, max(3, 1.2 + 0.17 * tallest)))
    for axes, ((group, term), frame) in zip(made, frames.items(), strict=True):
        named = len(frame) <= MAX_LABELS
        _whiskers(axes, frame.sort_values("estimate"), named)
        axes.axvline(0, **GUIDE)
        axes.tick_params("y", labelsize="small")
        axes.set_xlabel(f"{text(term)}, with {level} interval")
        counted = "effects" if frame.index.nlevels > 1 else "levels"
        axes.set_ylabel(text(group) + ("" if named else f" ({len(frame):,} {counted}, in order)"))
    return canvas.returned(made)


def means(frame: pd.DataFrame, along: str, continuous: bool, ylabel: str, ax: Any) -> Any:
    """Bands along a covariate, or bars at a factor's levels; the other index levels make series."""
    (axes,) = canvas.panels(ax, 1, (6.8, 4.2))
    others = [name for name in frame.index.names if name != along]
    series = list(frame.groupby(level=others, sort=False)) if len(others) > 1 else [((), frame)]
    if len(others) == 1:
        series = list(frame.groupby(level=others[0], sort=False))
    handles = []
    for k, (_, part) in enumerate(series):
        x, look = part.index.get_level_values(along), canvas.style(k)
        if continuous:
            axes.fill_between(
                x, part["lower"], part["upper"], color=look["color"], alpha=0.18, linewidth=0
            )
            handles += axes.plot(
                x, part["estimate"], color=look["color"], linestyle=DASHES[k % len(DASHES)]
            )
        else:
            places = np.arange(len(x)) + (k - (len(series) - 1) / 2) * min(0.5 / len(series), 0.15)
            axes.vlines(places, part["lower"], part["upper"], color=look["color"])
            handles += axes.plot(places, part["estimate"], linestyle="", **look)
            names = texts(x)
            slanted = sum(map(len, names)) > 50
            axes.set_xticks(
                range(len(x)), names, rotation=45 * slanted, ha="right" if slanted else "center"
            )
            axes.set_xlim(-0.5, len(x) - 0.5)
    if others:
        canvas.legend(axes, handles, [key for key, _ in series], tuple(others))
    axes.set(xlabel=text(along), ylabel=text(ylabel))
    return axes


def profiles(curves: pd.DataFrame, z: float, level: str, ax: Any) -> Any:
    """Plots on the scale of zeta, where a likelihood that suits Wald's interval is a V."""
    parts = list(curves[np.isfinite(curves["value"])].groupby("parameter", sort=False))
    made = canvas.panels(ax, len(parts))
    for axes, (name, part) in zip(made, parts, strict=True):
        axes.plot(part["value"], part["zeta"].abs(), ".-", color=COLOURS[0], markersize=4)
        axes.axhline(z, **GUIDE)
        axes.locator_params("x", nbins=4)
        axes.annotate(
            level,
            (0.5, z),
            xycoords=("axes fraction", "data"),
            ha="center",
            va="bottom",
            color="0.3",
            fontsize="small",
        )
        if part["value"].min() > 0 and part["value"].max() > 100 * part["value"].min():
            axes.set_xscale("log")
        axes.set(xlabel=text(name), ylabel="root of rise in deviance", ylim=(0, z + 1.3))
    return canvas.returned(made)


def surface(found: Map, column: Any, title: str, ax: Any) -> Any:
    """A line with its band along one coordinate, or an image over two."""
    names, values = list(found.axes), list(found.axes.values())
    if len(names) == 1:
        frame = found.predictions.set_axis(pd.Index(values[0], name=names[0]))
        if column == "estimate":
            axes = means(frame, names[0], True, title, ax)
        else:
            (axes,) = canvas.panels(ax, 1, (6.8, 4.2))
            axes.plot(values[0], frame[column], color=COLOURS[0])
            axes.set(xlabel=text(names[0]), ylabel=text(title))
        axes.plot(
            found.sites[:, 0],
            np.zeros(len(found.sites)),
            "|",
            color="0.3",
            transform=axes.get_xaxis_transform(),
        )
        return axes
    (axes,) = canvas.panels(ax, 1, (6.4, 5))
    image = found.predictions[column].to_numpy().reshape(len(values[0]), -1).T
    mesh = axes.pcolormesh(
        *values, image, cmap="viridis" if column != "se" else "cividis", rasterized=True
    )
    size = np.clip(900 / len(found.sites), 2, 14)
    axes.scatter(
        found.sites[:, 0],
        found.sites[:, 1],
        s=size,
        facecolors="white",
        edgecolors="black",
        linewidths=0.4,
    )
    # A degree of longitude is shorter than one of latitude by the cosine of the latitude.
    axes.set_aspect(1 / max(np.cos(np.radians(values[1].mean())), 0.1) if found.lonlat else "equal")
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.locator_params(nbins=5)
    axes.figure.colorbar(mesh, ax=axes, label=text(title), shrink=0.85)
    axes.set(xlabel=text(names[0]), ylabel=text(names[1]))
    return axes
