"""Stata, SAS, SPSS and R files, written here by the libraries' own writers."""

import gzip
import io
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata

import glmmbin as gb
from tests.support import all_estimates, close, simulate

GRADES = {1: "none", 2: "mild", 3: "marked", 4: "extreme"}  # against the alphabet
ARMS = {0: "placebo", 1: "élevé"}
CODED = simulate(1, "ordinal", groups=12).assign(arm=lambda d: d.item % 2)[["y", "x", "arm", "g"]]
LABELLED = CODED.assign(
    y=pd.Categorical.from_codes(CODED.y - 1, list(GRADES.values())),
    arm=pd.Categorical.from_codes(CODED.arm, list(ARMS.values())),
)
LABELS = {"y": GRADES, "arm": ARMS}
WRITERS = {
    "dta": lambda path: pyreadstat.write_dta(CODED, path, variable_value_labels=LABELS),
    "pandas.dta": lambda path: LABELLED.to_stata(path, write_index=False, version=114),
    "sav": lambda path: pyreadstat.write_sav(CODED, path, variable_value_labels=LABELS),
    "zsav": lambda path: pyreadstat.write_sav(CODED, path, compress=True, variable_value_labels=LABELS),
    "rds": lambda path: rdata.write_rds(path, LABELLED),
    "rda": lambda path: rdata.write_rda(path, {"trial": LABELLED}, compression="xz"),
}  # fmt: skip


@pytest.mark.parametrize("kind", WRITERS)
def test_value_labels_come_in_the_order_of_their_codes(kind, tmp_path):
    WRITERS[kind](path := tmp_path / f"trial.{kind}")
    assert gb.read_table(path).y.cat.categories.tolist() == list(GRADES.values())
    expected = gb.glmm("y ~ x + arm + (1|g)", CODED, "ordinal")
    for source in (path, gb.read_table(path)):
        fit = gb.glmm("y ~ x + arm + (1|g)", source, "ordinal")
        assert fit.params.index.tolist() == ["x", "armélevé"]
        assert fit.family_params.index[0] == "none|mild"
        close(all_estimates(fit), all_estimates(expected), 1e-6)


@pytest.mark.parametrize("version", [5, 8])
def test_a_sas_transport_file(version, tmp_path):
    pyreadstat.write_xport(CODED, path := tmp_path / "trial.xpt", file_format_version=version)
    close(gb.read_table(path), CODED, 1e-12)


def test_sas_labels_come_from_the_catalogue_beside_the_data(tmp_path):
    """Written with ReadStat: y is 3, 1, 2, 1 in the format GRADE, of none, mild and bad."""
    with zipfile.ZipFile(Path(__file__).with_name("sas.zip")) as files:
        files.extractall(tmp_path)
    column = gb.read_table(tmp_path / "graded.sas7bdat").y
    assert column.tolist() == ["bad", "none", "mild", "none"]
    assert column.cat.categories.tolist() == ["none", "mild", "bad"]


def test_the_missing_codes_that_spss_declares_are_missing(tmp_path):
    pyreadstat.write_sav(
        pd.DataFrame({"y": [1.0, 2, 9, 1]}),
        path := tmp_path / "a.sav",
        variable_value_labels={"y": {1: "no", 2: "yes", 9: "refused"}},
        missing_ranges={"y": [9]},
    )
    column = gb.read_table(path).y
    assert column.cat.categories.tolist() == ["no", "yes"]
    assert column.isna().tolist() == [False, False, True, False]


def test_a_column_with_labels_for_some_values_keeps_its_numbers_and_says_so(tmp_path):
    table, path = pd.DataFrame({"age": [31.0, 99, 45]}), tmp_path / "a.dta"
    pyreadstat.write_dta(table, path, variable_value_labels={"age": {99: "refused"}})
    with pytest.warns(gb.DesignWarning, match="99 = refused.*na_values="):
        assert gb.read_table(path).age.tolist() == [31, 99, 45]
    np.testing.assert_equal(gb.read_table(path, na_values=99).age.tolist(), [31, np.nan, 45])


def test_a_matrix_in_an_r_frame_becomes_its_columns():
    """R's saveRDS(d, ascii=TRUE), where d has y = 0:1, z = scale(c(1, 3)) and m = matrix(1:4, 2)."""
    frame = gb.read_table(Path(__file__).with_name("matrices.rds"))
    assert frame.columns.tolist() == ["y", "z", "m.1", "m.2"]
    close(frame, [[0, -(0.5**0.5), 1, 3], [1, 0.5**0.5, 2, 4]], 1e-12)


def test_a_workspace_of_several_frames_says_which_was_read(tmp_path):
    rdata.write_rda(path := tmp_path / "a.RData", {"k": 3, "first": CODED, "second": CODED[:5]})
    with pytest.warns(gb.DesignWarning, match="'first', 'second'.*sheet="):
        assert len(gb.read_table(path)) == len(CODED)
    assert len(gb.read_table(path, sheet="second")) == 5
    rdata.write_rds(path, np.arange(3.0))
    with pytest.raises(gb.DataError, match="holds no data frame"):
        gb.read_table(path)


@pytest.mark.parametrize("kind", ["dta", "sav", "rds"])
def test_a_file_that_was_cut_short_is_refused(kind, tmp_path):
    WRITERS[kind](path := tmp_path / "a")
    raw = gzip.decompress(path.read_bytes()) if kind == "rds" else path.read_bytes()
    for share in (0.1, 0.5, 0.8):
        with pytest.raises(gb.DataError, match="cut short"):
            gb.read_table(io.BytesIO(raw[: int(share * len(raw))]))


def test_a_library_that_is_absent_is_named(tmp_path, monkeypatch):
    WRITERS["sav"](path := tmp_path / "a.sav")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(gb.DataError, match="pip install pyreadstat"):
        gb.read_table(path)
