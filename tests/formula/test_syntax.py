import contextlib
import warnings

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import glmmbin as gb
from glmmbin.formula import syntax, terms
from tests.support import simulate

DATA = simulate(1, groups=6).assign(f=lambda d: d.item.map("abcabc".__getitem__))


@pytest.mark.parametrize(
    ("formula", "message", "place"),
    [
        ("y ~ x + (1|g", "never closed", "(1|g"),
        ("y ~ x + (1|g))", "closes nothing", ")"),
        ("y ~ x +", "formula ends", ""),
        ("y ~ x item", "operator is missing", "item"),
        ("y ~ x + (1|)", "found ')'", ")"),
        ("y = x", "write ~", "= x"),
        ("x + (1|g)", "needs a response", "x + (1|g)"),
        ("y ~ x ~ g", "only one ~", "~ g"),
        ("y ~ x + 1|g", "own parentheses", "|g"),
        ("y ~ x * (1|g)", "only be added", "(1|g)"),
        ("y ~ x - (1|g)", "only be added", "(1|g)"),
        ("y ~ (1 + (1|h)|g)", "only be added", "(1|h)|g)"),
        ("y ~ x + (0|g)", "no effects", "|g)"),
        ("y ~ x + (1|1)", "grouping column", "|1)"),
        ("y ~ x + 2", "not a term", "2"),
        ("y ~ x > 0", "I(x > 0)", "> 0"),
        ("y ~ `x", "never closed", "`x"),
        ("y ~ x$z", "backticks", "$z"),
        ("y ~ x + y", "response cannot be a term", "y"),
        ("y ~ x + itme", "did you mean 'item'", "itme"),
        ("y ~ lgo(x)", "did you mean 'log'", "lgo(x)"),
        ("y ~ log(x, bas=2)", "it takes (x, base)", "log(x, bas=2)"),
        ("y ~ relevel(f, 'z')", "no level 'z'", "relevel(f, 'z')"),
        ("y ~ cbind(x, g)", "whole response", "cbind(x, g)"),
        ("y ~ I(3)", "same in every row", "I(3)"),
    ],
)
def test_an_error_points_at_the_place(formula, message, place):
    with pytest.raises(gb.FormulaError) as caught:
        gb.GLMM(formula, DATA)
    first, shown, caret = str(caught.value).splitlines()
    assert message in first
    assert formula[caught.value.position :] == place == shown[caret.index("^") :]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("(1|a/b/c)", [("a", ()), ("a:b", ()), ("a:b:c", ())]),
        ("(x|b:a)", [("b:a", (("x",),))]),
        ("(1|a) + (0 + x * z || `b c`)", [("a", ()), ("b c", (("x",), ("z",), ("x", "z")))]),
    ],
)
def test_random_terms_expand_as_in_lme4(text, expected):
    assert [(r.name, r.effects.terms) for r in terms.read(f"y ~ {text}").random] == expected


@pytest.mark.parametrize(
    "attack",
    [
        "__import__('pathlib').Path('{path}').touch()",
        "I(open('{path}', 'w'))",
        "`open('{path}', 'w')`",
        "{{open('{path}', 'w')}}",
        "np.save('{path}', x)",
        "x.to_csv('{path}')",
        "C(x, open('{path}', 'w'))",
    ],
)
def test_nothing_runs_as_code(attack, tmp_path):
    with pytest.raises(gb.FormulaError):
        gb.GLMM("y ~ " + attack.format(path=tmp_path / "made"), DATA)
    assert not list(tmp_path.iterdir())


def test_the_callers_variables_are_out_of_reach():
    secret = DATA.x
    with pytest.raises(gb.FormulaError, match="no column 'secret'"):
        gb.GLMM("y ~ secret", DATA.assign(other=secret))


@pytest.mark.parametrize(
    "text", ["(" * 5000 + "x" + ")" * 5000, "-" * 5000 + "x", "x:" * 5000 + "x", "(" + "+".join("abcdefghijklmnopqrstuvwxyz") + ")^26"]
)  # fmt: skip
def test_a_monstrous_formula_is_refused(text):
    with pytest.raises(gb.FormulaError, match="nests over|terms; use fewer"):
        terms.read(f"y ~ {text}")


def test_a_long_sum_is_not_a_deep_one():
    assert len(terms.read("y ~ " + " + ".join(f"x{k}" for k in range(1500))).fixed.terms) == 1500


ATOMS = st.sampled_from(
    [
        "x",
        "g",
        "f",
        "n",
        "y",
        "0",
        "1",
        "2.5",
        "'a'",
        "TRUE",
        "`item`",
        "1e999",
        "3",
        ".",
        "sum",
        "Inf",
    ]
)
CALLS = ["", "I", "log", "factor", "scale", "poly", "c", "ifelse", "offset", "cbind", "mean", "relevel", "ordered", "as.numeric", "sd", "ns", "bs", "cut", "interaction", "C", "quantile", "seq", "paste", "dummy", "round", "as.Date", "Treatment", "contr.sum", "pmax", "Q"]  # fmt: skip
SYMBOLS = ["+", "-", "*", "/", ":", "^", "|", "||", "%in%", "%%", "==", "<", "&", "~"]
EXPRESSIONS = st.recursive(
    ATOMS,
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from(SYMBOLS), inner),
        st.builds("{}{}".format, st.sampled_from("-!+"), inner),
        st.builds(
            lambda f, args: f"{f}({', '.join(args)})",
            st.sampled_from(CALLS),
            st.lists(inner, max_size=3),
        ),
    ),
    max_leaves=6,
)


@settings(max_examples=600)
@given(
    st.one_of(
        st.text(), st.builds("y ~ {}".format, EXPRESSIONS), st.builds("{} ~ x".format, EXPRESSIONS)
    ),
    st.sampled_from(["binomial", "ordinal", "poisson"]),
)
def test_any_text_gives_a_model_or_one_of_our_errors(text, family):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gb.DesignWarning)
        try:
            outcome = repr(gb.GLMM(text, DATA, family))
        except (gb.FormulaError, gb.DataError) as error:
            outcome = str(error)
    assert outcome


@settings(max_examples=200)
@given(EXPRESSIONS.filter(lambda text: "1e999" not in text and "Q(" not in text))
def test_printing_and_parsing_again_changes_nothing(text):
    with contextlib.suppress(gb.FormulaError):
        printed = str(syntax.parse(text))
        assert printed.replace(" ", "") == text.replace(" ", "").replace("'", '"').replace("`", "")
        assert str(syntax.parse(printed)) == printed


@pytest.mark.parametrize(("call", "bar"), [("us", "|"), ("diag", "||")])
def test_a_structures_call_is_its_bar(call, bar):
    assert terms.read(f"y ~ {call}(x|a/b)").random == terms.read(f"y ~ (x{bar}a/b)").random
