"""What is too large is refused before memory is spent on it, and a fit leaves no trace."""

import json
import string
import subprocess
import sys

import pytest

resource = pytest.importorskip("resource")

PRELUDE = """
import json, string, numpy as np, glmmbin as gb
rng = np.random.default_rng(0)
"""
TOO_LARGE = """
y, ids = rng.integers(2, size=1_000_000), np.arange(1_000_000)
try:
    gb.glmm({!r}, {{"y": y}} | {})
except (gb.FormulaError, gb.DataError, gb.FitError) as error:
    print(json.dumps(str(error)))
"""
MONSTERS = [
    (
        f"Y ~ ({' + '.join(string.ascii_lowercase)})^26",
        "dict.fromkeys(string.ascii_letters, y[:50])",
        "5,000 terms",
    ),
    ("y ~ factor(id)", "{'id': ids}", "999,999 columns"),
    ("y ~ id", "{'id': np.char.add('s', ids.astype('U6'))}", "over 2,000 labels"),
    ("y ~ factor(a) * factor(b)", "{'a': ids % 1000, 'b': ids // 1000}", "999,999 columns"),
    ("y ~ (0 + factor(a)|b)", "{'a': ids % 200, 'b': ids // 1000}", "200 effects"),
    (
        "y ~ (1|a) + (1|b) + exponential(1|c)",
        "{'a': ids % 20_000, 'b': rng.integers(20_000, size=len(y)), 'c': ids % 7}",
        "limit is 8,000",
    ),
    ("y ~ exponential(1|a)", "{'a': ids / 7}", "limit is 300,000"),
]
TRACES = """
import pickle, random, warnings, pandas as pd
data = gb.datasets.load("salamander")
def work():
    gb.glmm("y ~ poly(experiment, 2) + (1|male)", data).summary()
    gb.glmm("y ~ cross + (1|female) + (1|male)", data).simulate()
def state():
    options = {name: repr(pd.get_option(name)) for name in ("display.precision", "mode.chained_assignment")}
    return pickle.dumps((random.getstate(), np.random.get_state(), np.geterr(), np.get_printoptions(), options, data))
before = state()
work()
filters = list(warnings.filters)  # scipy adds its own when it is first imported
work()
ours = [entry for entry in filters if "glmmbin" in repr(entry)]
print(json.dumps([state() == before, warnings.filters == filters, ours]))
"""


def run(code, **options):
    done = subprocess.run(
        [sys.executable, "-c", PRELUDE + code], capture_output=True, text=True, **options
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce the cap")
@pytest.mark.parametrize(("formula", "columns", "message"), MONSTERS)
def test_a_monstrous_model_is_refused_within_two_gigabytes(formula, columns, message):
    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (2**31, 2**31))

    assert message in run(TOO_LARGE.format(formula, columns), preexec_fn=cap)


def test_no_global_state_is_touched():
    assert run(TRACES) == [True, True, []]
