import inspect
import io
import json
import subprocess
import sys

import pandas as pd
import pytest

import glmmbin as gb
from glmmbin.cli import main
from glmmbin.cli.arguments import parser
from glmmbin.cli.commands import COMMANDS
from glmmbin.estimators.registry import METHODS
from tests.support import APPLE, TOENAIL, close, fitted, load, pedigree, simulate


def test_a_file_gives_the_same_output_as_the_library(tmp_path, capsys):
    load("apple").to_csv(tmp_path / "apple.csv", index=False)
    assert main(["fit", APPLE, str(tmp_path / "apple.csv"), "--link", "probit", "--anova"]) == 0
    fit = fitted(APPLE, "apple", link="probit")
    assert capsys.readouterr() == (f"{fit.summary()}\n\n{fit.anova()}\n", "")


def test_every_flag_reaches_the_fit(capsys):
    formula = "shoots ~ 1 + (1|genotype)"
    main(
        [
            "fit",
            formula,
            "allium",
            "--family",
            "poisson",
            "--method",
            "saem",
            "--seed",
            "5",
            "--reml",
        ]
    )
    fit = gb.glmm(formula, load("allium"), "poisson", method="saem", seed=5, reml=True)
    assert capsys.readouterr().out == f"{fit.summary()}\n"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["severe ~ mnth", "toenail"], "did you mean 'month'"),
        (["severe ~ (1|patient", "toenail"], "character 10"),
        (["month ~ 1", "toenail"], "not binary"),
        ([TOENAIL, "toenial"], "did you mean 'toenail'"),
        ([TOENAIL, "no/such.csv"], "cannot read"),
        ([TOENAIL, "."], "cannot read"),
        ([TOENAIL, "toenail", "--link", "logti"], "did you mean 'logit'"),
        ([TOENAIL, "toenail", "--seed", "x"], "--seed"),
        ([TOENAIL], "FILE"),
    ],
)
def test_bad_input_gives_one_line_and_a_failure(arguments, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        sys.exit(main(["fit", *arguments]))
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert message in err


def test_it_runs_as_a_program():
    done = subprocess.run(
        [sys.executable, "-m", "glmmbin", "fit", TOENAIL, "toenail"], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert "-625.4" in done.stdout


def run(capsys, *arguments):
    status = main(list(map(str, arguments)))
    out, err = capsys.readouterr()
    assert status == 0, err
    return out, err


def test_every_argument_of_the_library_has_a_flag():
    flags = vars(parser().parse_args(["fit", "y ~ 1", "-"]))
    named = [*inspect.signature(gb.GLMM).parameters, *inspect.signature(gb.GLMM.fit).parameters]
    named += inspect.signature(gb.read_table).parameters
    wanted = {*named, *(name for method in METHODS.values() for name in method.options)}
    assert wanted - set(flags) == {"self", "data", "options", "source", "columns"}


@pytest.mark.parametrize(
    ("flags", "arguments"),
    [
        ("--family ordinal --scale ~x --thresholds equidistant", {"family": "ordinal", "scale": "~x", "thresholds": "equidistant"}),
        ("--weights n --offset x --link pregibon:-2", {"weights": "n", "offset": "x", "link": gb.links.Pregibon(-2)}),
        ("--contrasts f=sum --prior f1=2 --prior x=1", {"contrasts": {"f": "sum"}, "prior": {"f1": 2, "x": 1}}),
        ("--contrasts helmert --prior weak", {"contrasts": "helmert", "prior": "weak"}),
        ("--method iwls --nodes 15 --adaptive false --accelerate aitken", {"method": "iwls", "nodes": 15, "adaptive": False, "accelerate": "aitken"}),
    ],
)  # fmt: skip
@pytest.mark.filterwarnings("ignore::glmmbin.AccuracyWarning")
def test_flags_give_the_librarys_numbers_as_json(flags, arguments, tmp_path, capsys):
    data = simulate(1, arguments.get("family", "binomial")).assign(
        f=lambda d: d.item.map("abcabc".__getitem__)
    )
    data.to_csv(tmp_path / "a.csv", index=False)
    found = json.loads(
        run(capsys, "fit", "y ~ x + f + (1|g)", tmp_path / "a.csv", "--json", *flags.split())[0]
    )
    fit = gb.glmm("y ~ x + f + (1|g)", data, **arguments)
    assert {row["term"]: row["estimate"] for row in found["parameters"]} == pytest.approx(
        dict(fit.tidy()[["term", "estimate"]].values)
    )
    assert found["llf"] == pytest.approx(fit.llf)


def test_a_known_matrix_comes_from_a_file(tmp_path, capsys):
    data, kinship = pedigree(1, "gaussian")
    data.to_csv(tmp_path / "a.csv")
    kinship.to_csv(tmp_path / "k.csv")
    formula = "y ~ x + known(1|animal)"
    out, _ = run(
        capsys,
        "fit",
        formula,
        tmp_path / "a.csv",
        "--family=gaussian",
        f"--covariance=animal={tmp_path / 'k.csv'}",
    )
    assert (
        out == f"{gb.glmm(formula, data, 'gaussian', covariance={'animal': kinship}).summary()}\n"
    )


def test_fit_save_compare_and_predict(tmp_path, capsys, monkeypatch):
    small, large = "severe ~ month + (1|patient)", TOENAIL
    run(capsys, "fit", small, "toenail", "--save", tmp_path / "a")
    run(capsys, "fit", large, "toenail", "--save", tmp_path / "b", "--start", tmp_path / "a")
    expected = f"{gb.anova(fitted(small, 'toenail'), fitted(large, 'toenail'))}\n"
    started = gb.glmm(large, gb.datasets.load("toenail"), start=fitted(small, "toenail"))
    saved = f"{gb.anova(fitted(small, 'toenail'), started)}\n"
    assert run(capsys, "compare", tmp_path / "a", tmp_path / "b") == (saved, "")
    assert run(capsys, "compare", small, large, "toenail") == (expected, "")
    assert (
        json.loads(run(capsys, "compare", small, tmp_path / "b", "toenail", "--json")[0])["anova"][
            1
        ]["Df"]
        == 2
    )
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"month;note\n1,5;a\nNA;b\n")))
    out, _ = run(capsys, "predict", tmp_path / "a", "-", "--kind", "marginal", "--interval")
    wanted = fitted(small, "toenail").predict(
        {"month": [1.5, None]}, kind="marginal", interval=True
    )
    close(pd.read_csv(io.StringIO(out), index_col="row"), wanted, 1e-9)
    assert len(json.loads(run(capsys, "predict", tmp_path / "a", "--json")[0])) == 1908


def test_saving_never_overwrites_the_data(tmp_path, capsys):
    (path := tmp_path / "a.csv").write_text(text := "y\n1\n0\n")
    assert main(["fit", "y ~ 1", str(path), "--save", str(tmp_path / "." / "a.csv")]) == 2
    assert "overwrite" in capsys.readouterr().err
    assert path.read_text() == text


def test_advice_names_flags_and_a_readers_warning_is_shown(tmp_path, capsys):
    (path := tmp_path / "a.csv").write_text(
        'k,y,x\na,1,"1,234"\nb,0,2\nc,1,1\nd,0,"3,000"\nTotal,2,\n'
    )
    assert main(["fit", "y ~ x", str(path)]) == 2
    assert '--thousands ","' in capsys.readouterr().err
    assert "begins 'Total'" in run(capsys, "fit", "y ~ x", path, "--thousands", ",")[1]


def test_json_has_no_nan_and_holds_the_warnings(capsys):
    out, err = run(capsys, "fit", TOENAIL, "toenail", "--method=laplace", "--max-iter=1", "--json")
    found = json.loads(out, parse_constant=pytest.fail)
    assert (found["accuracy_estimates"], found["converged"]) == (None, False)
    assert "stopped short" in found["warnings"][0]
    assert "did not converge" in err


def test_the_data_sets_are_listed_described_and_printed(capsys):
    assert all(f"\n{name} " in "\n" + run(capsys, "datasets")[0] for name in gb.datasets.names())
    assert "De Backer" in run(capsys, "datasets", "toenail")[0]
    pd.testing.assert_frame_equal(
        pd.read_csv(io.StringIO(run(capsys, "datasets", "weil", "--csv")[0])), load("weil")
    )


@pytest.mark.parametrize(
    "command", ["--version", "--help", *(f"{name} --help" for name in COMMANDS)]
)
def test_help_and_version(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main(command.split())
    assert (gb.__version__ if command == "--version" else "examples:") in capsys.readouterr().out


def test_the_flags_of_errors_weights_and_given_rows(tmp_path, capsys):
    data = simulate(1, "poisson").assign(w=lambda d: 1 + d.g % 3, pair=lambda d: d.g // 2)
    table, given, saved = (str(tmp_path / name) for name in ("all.csv", "given.csv", "fit.glmm"))
    data.to_csv(table, index=False)
    start = ["fit", "y ~ x + (1|g)", table, "--family", "poisson"]
    main([*start, "--group-weights", "g=w", "--cluster", "pair", "--df", "9"])
    fit = gb.glmm(start[1], data, "poisson", group_weights={"g": "w"}, cluster="pair", df=9)
    assert capsys.readouterr().out == f"{fit.summary()}\n"
    main([*start, "--cov-type", "robust", "--save", saved])
    (new := data[:6].assign(g=99)).to_csv(given, index=False)
    capsys.readouterr()
    main(
        [
            "predict",
            saved,
            given,
            "--given",
            given,
            "--kind",
            "posterior",
            "--interval",
            "prediction",
        ]
    )
    expected = gb.load(saved).predict(new, given=new, kind="posterior", interval="prediction")
    close(pd.read_csv(io.StringIO(capsys.readouterr().out), index_col="row"), expected, 1e-8)
