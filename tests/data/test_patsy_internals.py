"""What we rely on in patsy beyond its documentation. A failure here means that patsy has changed,
and `cearegress/data/patsy_internals.py` must follow it.
"""

import io
import pickle
import re

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

import cearegress as cea
from cearegress.data import patsy_internals
from cearegress.data.portable.references import Reference
from tests.helpers import ARMS
from tests.results.test_released_files import RELEASES
from tests.saved import saved

X = {"x": np.linspace(1, 9, 30) ** 2}
LEARNT = {
    "center(x)": [{"total", "summed"}],
    "standardize(x)": [{"count", "mean", "squares"}],
    "bs(x, df=4)": [{"degree", "knots"}],
    "cr(x, df=3, constraints='center')": [{"basis", "cyclic", "knots", "constraints"}],
    "te(cc(x, df=3), constraints='center')": [
        {"constraints"},
        {"basis", "cyclic", "knots", "constraints"},
    ],
}
PRIVATE = re.compile(
    rb"_patsy_st|patsy\.(?!builtins)\w+|current_(?:n|mean|M2)"
    rb"|(?<![a-z])_(?:sum|count|degree|all_knots|constraints|name|cyclic|tmp)"
)


def prepared(code):
    factor, state = patsy.EvalFactor(code), {}
    return factor, state, factor.memorize_passes_needed(state, patsy.EvalEnvironment([{}]))


@pytest.mark.parametrize("code", LEARNT)
def test_patsys_transforms_keep_their_state_where_we_look(code):
    factor, state, passes = prepared(code)
    for number in range(passes):
        factor.memorize_chunk(state, number, X)
        factor.memorize_finish(state, number)
    learnt = patsy_internals.learnt_by(state)
    assert not any(item["own"] for item in learnt), "patsy has attributes that we have no name for"
    assert [item.keys() - {"own"} for item in learnt] == LEARNT[code]
    fresh = prepared(code)[1]
    patsy_internals.restore(fresh, learnt, code)
    few = {"x": X["x"][3:6]}
    assert_array_equal(factor.eval(fresh, few), factor.eval(state, few))


def test_state_that_patsy_would_ignore_is_refused():
    state = prepared("center(x)")[1]
    with pytest.raises(cea.FormulaError, match="cannot take back"):
        patsy_internals.restore(state, [{"knots": [1, 2], "own": {}}], "center(x)")
    with pytest.raises(cea.FormulaError, match="not those that it was fitted with"):
        patsy_internals.restore(state, [], "center(x)")


def test_patsy_shows_the_arguments_of_c():
    box = patsy.builtins.C("ab", patsy.Sum, levels=["b", "a"])
    assert patsy_internals.declared(box) == ("ab", patsy.Sum, ["b", "a"])
    assert patsy_internals.declared(np.arange(2)) is None


def test_patsy_tells_categories_from_numbers():
    values = [["a"], [True], pd.Categorical([1]), patsy.builtins.C([1]), [1], [0.5]]
    assert [*map(patsy_internals.is_categorical, values)] == [True] * 4 + [False] * 2


def test_patsys_parser_locates_the_tilde():
    assert patsy_internals.right_side('Q("a~b") + c ~ Q("d~e") + f') == 'Q("d~e") + f'


@pytest.mark.parametrize(
    ("contrast", "arguments"),
    [
        (patsy.Treatment, ["b"]),
        (patsy.Sum, [0]),
        (patsy.Poly, [[1, 5]]),
        (patsy.Helmert, []),
        (patsy.Diff, []),
        (patsy.ContrastMatrix, [np.array([[0.0], [2.0]]), ["[twice]"]]),
    ],
)
def test_patsys_contrasts_keep_their_arguments(contrast, arguments):
    np.testing.assert_equal(patsy_internals.contrast_arguments(contrast(*arguments)), arguments)
    copy = Reference.to(contrast(*arguments), "f").resolve("")
    assert type(copy) is contrast
    np.testing.assert_equal(vars(copy), vars(contrast(*arguments)))


class Shift:
    """A transform of the user's own, which happens to share one attribute's name with patsy's."""

    def memorize_chunk(self, x):
        self.lowest, self._count = np.min(x), len(x)

    def memorize_finish(self):
        pass

    def transform(self, x):
        return (x - self.lowest) / self._count


shift = patsy.stateful_transform(Shift)


@pytest.mark.parametrize(
    ("term", "f"),
    [
        *((code.replace("x", "age"), None) for code in LEARNT),
        ("f(age, df=4)", patsy.bs),
        ("f(age)", patsy.scale),
        ("f(age)", shift),
        ("f(sex)", patsy.builtins.C),
        ("C(sex, f)", patsy.Sum),
        ("C(sex, f)", patsy.Treatment("male")),
    ],
)
def test_new_files_hold_no_private_name_of_patsys(trial, term, f):
    model = cea.SURRatioModel.from_formula(f"cost + qaly ~ arm + {term}", trial, **ARMS)
    res = model.fit()
    content, pickled = saved(res), pickle.dumps(model)
    assert not PRIVATE.findall(content + pickled)
    for copy in (cea.CEResults.load(io.BytesIO(content)), pickle.loads(pickled).fit()):
        assert_frame_equal(copy.predict(trial[:5]), res.predict(trial)[:5])


@pytest.mark.parametrize("name", ["sur-splines", "sur-tensor", "sur-imported"])
@pytest.mark.parametrize("unfitted", [False, True])
def test_released_files_lose_patsys_names_when_saved_again(trial, name, unfitted):
    content = RELEASES["ae60027"][f"{'model-' * unfitted}{name}.pickle"]
    assert PRIVATE.findall(content)
    res = pickle.loads(content).fit() if unfitted else pickle.loads(content)
    assert not PRIVATE.findall(saved(res))
    rows = trial[trial.age.between(55, 70)]
    assert_frame_equal(pickle.loads(saved(res)).predict(rows), res.predict(rows))
