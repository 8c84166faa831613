"""Tables as people have them, and the answers that come back."""

import datetime
import functools
import io

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
from scipy import integrate, stats
from sklearn.metrics import adjusted_rand_score

import jaxcrm as crm
from jaxcrm import mixtures, plotting
from jaxcrm.mixtures.data import read_data

from ..support import KEY, assert_mean, single_precision

pytestmark = [single_precision, pytest.mark.usefixtures("bits")]

RNG = np.random.default_rng(0)
GROUP = np.repeat([0, 1], [40, 20])
COLUMNS = {
    "cost $ in $": RNG.normal(10 * GROUP).tolist(),
    "size": RNG.normal(50 - 20 * GROUP, 2).tolist(),
    "kind": np.array(["$a$", "b"])[GROUP].tolist(),
    "new": (RNG.random(60) < 0.5).tolist(),
}
for name, row in zip(COLUMNS, (3, 45, 50, 7), strict=True):
    COLUMNS[name][row] = None
KINDS = {"pandas": pd.DataFrame, "polars": pl.DataFrame, "arrow": pa.table, "dict": dict}


def fit(y, components=None, **options):
    return mixtures.fit(KEY, y, None, components, **{"progress": False, **options})


@functools.cache
def fitted(kind="pandas"):
    return fit(KINDS[kind](COLUMNS))


def read(y, components=None, counts=None, log_scale=None):
    return read_data(y, components, counts, log_scale)[1]


def lists(table):
    return pa.table(table).to_pydict()


@pytest.mark.parametrize("kind", KINDS)
def test_every_library_gets_the_same_fit_and_its_own_kind_back(kind):
    result, table = fitted(kind), KINDS[kind](COLUMNS)
    np.testing.assert_array_equal(result.clusters, fitted().clusters)
    np.testing.assert_array_equal(result.partition(), GROUP)
    whole, drawn = result.impute(table), result.sample(KEY, 3000)
    assert all(isinstance(x, type(table)) for x in (whole, drawn, result.describe()))
    assert lists(table) == lists(KINDS[kind](COLUMNS))
    whole, drawn = lists(whole), lists(drawn)
    for name, cells in COLUMNS.items():
        assert all(old in (None, new) for old, new in zip(cells, whole[name], strict=True))
    assert whole["kind"][50] == "b" and type(whole["new"][7]) is bool
    assert abs(whole["size"][45] - 30) < 2 and abs(whole["cost $ in $"][3]) < 1
    high = np.array(drawn["cost $ in $"]) > 5
    assert_mean(high, 1 / 3)
    assert np.mean(high == (np.array(drawn["kind"]) == "b")) > 0.95


def test_printing_says_how_each_column_was_read():
    lines = str(fitted()).splitlines()
    assert "Columns cost $ in $, size: real, Gaussian, 1 missing" in lines
    assert "Column kind: categorical ('$a$', 'b'), Multinomial, 1 missing" in lines
    assert "Column new: categorical (False, True), Multinomial, 1 missing" in lines


@pytest.mark.parametrize("kind", KINDS)
def test_columns_are_known_by_name(kind):
    make, result, items = KINDS[kind], fitted(), list(COLUMNS.items())
    np.testing.assert_array_equal(result.predict(make(dict(items[::-1]))), GROUP)
    with pytest.raises(ValueError, match=r"lacks \['size'\], and has \['Size'\]"):
        result.predict(make({name.replace("size", "Size"): x for name, x in items}))
    with pytest.warns(UserWarning, match="go by position"):
        labels = result.predict(make({name.upper(): x for name, x in items}))
    np.testing.assert_array_equal(labels, GROUP)


def test_one_row_an_empty_row_and_a_new_category():
    result, frame = fitted(), pd.DataFrame(COLUMNS)
    for row in (frame.iloc[55, ::-1], frame.iloc[55].to_dict(), frame.iloc[55].tolist()):
        assert result.predict(row).tolist() == [1]
    empty = dict.fromkeys(COLUMNS, [None])
    np.testing.assert_allclose(result.predict_proba(empty), [[2 / 3, 1 / 3]], atol=0.02)
    np.testing.assert_allclose(result.log_density(empty), 0, atol=1e-4)
    with pytest.warns(UserWarning, match="'kind' of x has 'c', which the data did not"):
        logs = result.log_density(frame[:2].assign(kind="c"))
    np.testing.assert_allclose(logs, result.log_density(frame[:2].assign(kind=None)) - np.log(61))
    assert result.novelty(frame[:2].assign(size=[50, 500])).round(1).tolist() == [0, 1]


def test_an_empty_column_is_a_regression_or_a_classification():
    frame = pd.DataFrame(COLUMNS, index=range(100, 160)).astype({"kind": "category"})
    assert (fitted().impute(frame.assign(kind=np.nan))["kind"] == "b").tolist() == list(GROUP)
    sizes = fitted().impute(frame.assign(size=None))
    assert sizes.index.equals(frame.index) and sizes["kind"].dtype == frame["kind"].dtype
    np.testing.assert_allclose(sizes["size"], 50 - 20 * GROUP, atol=2)


def test_clusters_are_described_in_the_datas_units_and_names():
    table, groups = fitted().describe(), pd.DataFrame(COLUMNS).groupby(GROUP)["size"]
    assert table["size"].tolist() == [40, 20] and table["kind=b chance"].round().tolist() == [0, 1]
    np.testing.assert_allclose(table["size mean"], groups.mean(), atol=0.2)
    np.testing.assert_allclose(table["size sd"], groups.std(), rtol=0.2)
    widths = table["size mean high"] - table["size mean low"]
    np.testing.assert_allclose(widths, 2 * 1.645 * groups.sem(), rtol=0.25)
    assert np.all((table["weight low"] < [2 / 3, 1 / 3]) & (table["weight high"] > [2 / 3, 1 / 3]))


def test_names_start_no_formula_in_a_plot():
    ax = plotting.plot_clusters(fitted())
    assert r"cost \$ in \$" in ax.get_xlabel() and len(ax.collections[0].get_offsets()) == 40
    first, second = (own.get_offsets()[:, 0] for own in ax.collections[:2])
    assert first.max() < second.min() or second.max() < first.min()
    ax.figure.canvas.draw()
    plt.close("all")


@pytest.mark.slow
def test_a_histogram_is_its_repeated_rows():
    values, counts = np.array([0, 1, 2, 3, 20, 21, 22.0]), np.array([2, 6, 3, 0, 2, 3, 1])
    own = fit({"x": values, "n": counts}, counts="n")
    same = fit(np.repeat(values, counts))
    np.testing.assert_array_equal(own.density(values), same.density(values))
    assert own.partition().tolist() == [0, 0, 0, 0, 1, 1, 1]
    assert own.predict({"n": [5, 5], "x": [21, 1]}).tolist() == [1, 0]
    assert own.describe()["size"].tolist() == [11, 6] and own.coclustering().shape == (7, 7)


@pytest.mark.slow
def test_answers_coded_1_and_2_are_categories():
    yes = [[1, 2, 0, 0, 1, 0, 0], [10, 20, 0, 1, 15, 0, 12], [20, 20, 17, 12, 20, 10, 20]]
    classes = np.repeat([0, 1, 2], [45, 25, 50])
    y = 1 + (np.random.default_rng(0).random((120, 7)) < np.array(yes)[classes] / 20)
    result = fit(y)
    assert result.partition().max() == 2 and adjusted_rand_score(classes, result.partition()) > 0.75
    table = result.describe()
    np.testing.assert_allclose(table["y0 mean"], 1 + table["y0=2 chance"])
    assert "y0 sd low" in table and set(np.unique(result.sample(KEY, 50))) == {1, 2}
    with pytest.warns(UserWarning, match="which the data did not"):
        unheard = np.full((1, 7), 3)
        assert result.log_density(unheard) < result.log_density(y).min()
        assert result.novelty(unheard) > 0.99


@pytest.mark.filterwarnings("ignore::FutureWarning:arviz")
@pytest.mark.slow
def test_a_log_scale_gives_densities_and_draws_in_the_datas_units():
    y = pd.Series(stats.lognorm(2).ppf((np.arange(150) + 0.5) / 150), name="$1 or $2")
    result, grid = fit(y, log_scale=True), np.geomspace(1e-7, 1e7, 500)
    heights = np.exp(result.log_density(grid))
    assert integrate.simpson(heights * grid, x=np.log(grid)) == pytest.approx(1, abs=2e-3)
    np.testing.assert_allclose(heights[200:300], stats.lognorm(2).pdf(grid[200:300]), rtol=0.06)
    assert result.log_density([0, -1]).tolist() == [-np.inf] * 2
    np.testing.assert_allclose(result.to_arviz().observed_data["y"], y)
    drawn = result.sample(KEY, 2000)
    assert drawn.name == y.name and stats.kstest(drawn, stats.lognorm(2).cdf).pvalue > 1e-3
    assert result.describe()["$1 or $2 geometric mean"][0] == pytest.approx(1, abs=0.05)
    assert plotting.plot_density(result).get_xlabel() == r"\$1 or \$2"
    assert plotting.plot_clusters(result).get_xlabel() == r"log \$1 or \$2"
    plt.close("all")


def test_how_columns_are_read():
    assert read({"a": [1, 2, 3], "b": [4, 5, 7]}).table.values.shape == (3, 2)
    dense = RNG.poisson(1, (40, 6))
    np.testing.assert_array_equal(read(scipy.sparse.dok_matrix(dense)).table.values, dense)
    evidences = (
        crm.posterior(crm.GammaProcess(1, 1), crm.Poisson(), x).log_evidence
        for x in (dense, scipy.sparse.dok_matrix(dense))
    )
    assert len(set(map(float, evidences))) == 1
    frame = pd.DataFrame({"flag": [True, False], "code": pd.Categorical([3, 7]), "n": [1, 5]})
    assert read(frame).families == ("Multinomial", "Multinomial", "Gaussian")
    assert read(frame, {"n": mixtures.Poisson()}).families[2] == "Poisson"
    assert read(frame, mixtures.Gaussian()).table.values.tolist() == [[1, 3, 1], [0, 7, 5]]
    assert read([[1.5, " a"], [None, "a "], [2, ""]]).schema.columns[1].labels == ("a",)
    twins = pd.DataFrame([[1, 2], [3, 5]], columns=["a", "a"])
    assert read(twins).table.values.tolist() == [[1, 2], [3, 5]]


def test_codes_may_start_at_one():
    codes, family = RNG.integers(3, size=(20, 2)), mixtures.Multinomial(categories=3)
    own, same = (read_data(x, family, None, None) for x in (codes + 1, codes))
    points = own[0].training_points(own[1].table)
    np.testing.assert_array_equal(points, same[0].training_points(same[1].table))
    np.testing.assert_array_equal(own[0].decode_points(points), codes + 1)


X = RNG.normal(size=30)
DAYS = [datetime.date(2020, 1, 1) + datetime.timedelta(int(k)) for k in RNG.integers(99, size=30)]


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (pl.DataFrame({"x": X, "day": DAYS}), "'day' of y holds dates"),
        (pd.DataFrame({"x": X, "day": pd.to_datetime(DAYS, utc=True)}), "'day' of y holds dates"),
        ({"x": X, "row": range(1, 31)}, "'row' of y counts the rows"),
        ({"x": X, "kind": ["Elm", "elm", "oak"] * 10}, r"separate categories \['Elm', 'elm'\]"),
        ({"x": X, "mass": ["1 kg", "2,5 kg"] * 15}, "'mass' of y is fitted as categories"),
        (pd.read_csv(io.StringIO("Title" + "\n1,2,a" * 30)), "skiprows"),
        ({"x": X, "note": [None] * 30}, "'note' of y is empty"),
        ({"x": X, "sex": ["f", "m", "?"] * 10}, r"'sex' of y has the category '\?'"),
        ({"x": X, "id": pd.Series(X).astype("category")}, "'id' of y is fitted as 30 categories"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_doubtful_column_gets_a_warning_that_names_it(y, message):
    with pytest.warns(UserWarning, match=message) as seen:
        data = read(y)
    assert seen[0].filename == __file__ and len(data.table.values) == 30
    assert len(data.schema.write(data.table.values)) in (2, 30)


def csv(text):
    return pd.read_csv(io.StringIO(text))


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (csv('a,b\n1,"1,5"\n2,"2,25"\n3,4'), {}, "'b' of y holds numbers as text, such as '1,5'"),
        (csv("a,b\n1,1\n2,n.a.\n3,4"), {}, "'b' of y holds numbers as text, such as 'n.a.'"),
        (csv("a,b\n1,0\n2,unknown\n3,1\n4,1"), {}, "'b' of y holds numbers as text"),
        (csv("a;b\n1;x\n2;y"), {}, "several columns in one"),
        (csv("a\tb\n1\t\n2\ty"), {}, "several columns in one, such"),
        (csv("Title,\na,b\n1,2\n3,4"), {}, "'Title' of y holds numbers as text, such as 'a'"),
        (csv("a,b\n1,2020-01-05\n2,2020-01-05"), {}, "'b' of y holds dates or times as text"),
        ({"x": X, "id": [f"N{k}" for k in range(30)]}, {}, "'id' of y has 30 different texts"),
        ({"x": X, "z": X * 1j}, {}, "'z' of y holds .*no number and no text"),
        ({"a": [1, 2], "b": [1]}, {}, "rows of one length"),
        ([None, None], {}, "no cell that is not missing"),
        ({"a": X}, {"components": {"b": mixtures.Poisson()}}, r"got 'b'. They are \['a'\]"),
        ({"a": X}, {"components": dict.fromkeys(["a", ("a",)], mixtures.Poisson())}, "twice"),
        ({"a": X, "b": X}, {"components": {"b": mixtures.Poisson()}}, r"y\['b'\]\[0\] is"),
        ({"a": [1, 0]}, {"log_scale": "a"}, r"y\[1, 'a'\] is 0, and must be positive"),
        ({"a": ["x", "y"]}, {"log_scale": "a"}, "must name real columns"),
        ([1, 2], {"counts": [1, 0.5]}, r"counts\[1\] is 0.5.*no exact posterior"),
        ([1, 2], {"counts": [1, -1]}, r"counts\[1\] is -1"),
        ([1, 2], {"counts": [1]}, "each of the 2 rows"),
        ([1, 2], {"counts": [1, 1e13]}, "GiB"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_was_misread_is_refused_by_name(y, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(y, **options)


def test_numbers_as_text_are_categories_on_request():
    data = read({"zip": ["0123", "4567", "0123"]}, {"zip": mixtures.Multinomial()})
    assert data.schema.columns[0].labels == ("0123", "4567")


def summarized(components, y):
    def model():
        mu = numpyro.sample("mu", dist.Normal().expand([2, 2]).to_event(2))
        mixing = dist.Categorical(np.array([0.75, 0.25]))
        numpyro.sample("y", dist.MixtureSameFamily(mixing, components(mu)), obs=y)

    return mixtures.summarize({"mu": np.tile([[1.0, 1], [9, 21]], (50, 1, 1))}, model=model)


@pytest.mark.parametrize("slope", [0, 0.5])
def test_the_answers_of_a_numpyro_fit(slope):
    def components(mu):
        full = functools.partial(dist.MultivariateNormal, mu, np.array([[1, slope], [slope, 1]]))
        return full() if slope else dist.Normal(mu, 1).to_event(1)

    result = summarized(components, np.array([[1.0, 1], [0, 2], [9, 21]]))
    rows = np.array([[10, np.nan], [np.nan, np.nan]])
    np.testing.assert_allclose(result.impute(rows), [[10, 21 + slope], [3, 6]], rtol=1e-5)
    logs = [np.log(0.25) + stats.norm.logpdf(1), 0]
    np.testing.assert_allclose(result.log_density(rows), logs, atol=1e-5)
    np.testing.assert_allclose(result.predict_proba(rows), [[0, 1], [0.75, 0.25]], atol=1e-5)
    draws = result.impute(rows[[0] * 4000], jax.random.key(1))[:, 1] - 21 - slope
    assert_mean(np.column_stack([draws, draws**2]), [0, 1 - slope**2])
    assert_mean(result.sample(KEY, 4000), [3, 6])
    assert result.describe()["y1 mean"].tolist() == [1, 21] and "y1 sd" in repr(result.describe())


def test_a_numpyro_fit_says_what_it_cannot_do(tmp_path):
    result = summarized(lambda mu: dist.Dirichlet(abs(mu)), np.array([[0.5, 0.5], [0.3, 0.7]]))
    with pytest.raises(TypeError, match="some cells of a Dirichlet"):
        result.impute([[0.5, np.nan]])
    with pytest.raises(TypeError, match="from summarize.*pickle"):
        result.save(tmp_path / "fit")


def test_components_that_vary_by_row_are_refused():
    def components(mu):
        return dist.Normal(mu + np.arange(3.0)[:, None, None], 1).to_event(1)

    with pytest.raises((ValueError, TypeError), match="row"):
        summarized(components, np.array([[1.0, 1], [0, 2], [9, 21]]))
