import io

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

from pyomo_chance import ChanceConstraint, ChanceError, ChanceWarning, RandomParam

from ..models import packing, report, stock, values, weights

NAMES = ["Oak", "Elm", "Ash"]
CLEAN = pd.DataFrame(weights(40), columns=NAMES, index=pd.date_range("2020-01-01", periods=40))


def answer(table, index=NAMES):
    m = packing(table, index)
    report(m, method="asm-1")
    return values(m.x)


def read_only(array):
    array.setflags(write=False)
    return array


def changed(row, column, cell):
    table = CLEAN.astype(object)
    table.iloc[row, column] = cell
    return table


SAME = {
    "reordered": CLEAN[NAMES[::-1]],
    "date column": CLEAN.reset_index(),
    "hole in an extra column": CLEAN.assign(note=np.nan),
    "spaces, case and mark": CLEAN.set_axis(["\ufeffOak", " ELM ", "ash\xa0"], axis=1),
    "object": CLEAN.astype(object),
    "text": CLEAN.apply(lambda column: column.map(repr)).astype("string"),
    "nullable": CLEAN.astype("Float64"),
    "strided": np.repeat(CLEAN.to_numpy(), 2, axis=1)[:, ::2],
    "fortran": np.asfortranarray(CLEAN),
    "read-only": read_only(CLEAN.to_numpy().copy()),
    "lists": CLEAN.to_numpy().tolist(),
    "mapping": {name: CLEAN[name].tolist() for name in NAMES[::-1]},
    "mapping of shuffled series": {
        n: CLEAN[n].sample(frac=1, random_state=i) for i, n in enumerate(NAMES)
    },
}


@pytest.mark.parametrize("form", SAME)
def test_forms_of_the_same_table(form):
    assert answer(SAME[form]) == pytest.approx(answer(CLEAN), abs=1e-9)


def test_labels_that_differ_by_type():
    assert answer(CLEAN.set_axis(["3", "1", 2.0], axis=1), [3, 1, "2"]) == pytest.approx(
        answer(CLEAN)
    )


@pytest.mark.parametrize("kind", [int, bool, "Int64", "boolean", np.uint8, np.float32])
def test_number_types(kind):
    table = (CLEAN > 0.5).astype(int)
    assert answer(table.astype(kind)) == pytest.approx(answer(table.astype(float)))


def test_several_sets():
    data = weights(30, 6).reshape(30, 2, 3)
    columns = pd.MultiIndex.from_product([["a", "b"], ["1", "2", "3"]])
    for samples in (
        data,
        data.reshape(30, 6),
        pd.DataFrame(data.reshape(30, 6), columns=columns).iloc[:, ::-1],
    ):
        m = stock([1.0])
        m.r = RandomParam(["a", "b"], [1, 2, 3], samples=samples)
        m.cover.set_value(m.level >= m.r["b", 1])
        assert report(m).objective == pytest.approx(np.sort(data[:, 1, 0])[-4])


AMBIGUOUS = {
    "hole": (changed(3, 1, np.nan), r"missing.*2020-01-04.*'Elm'.*dropna"),
    "nullable hole": (changed(3, 1, None).astype("Float64"), r"missing.*2020-01-04.*'Elm'"),
    "infinite": (changed(3, 1, np.inf).astype(float), r"2020-01-04.*'Elm'.*infinite"),
    "comma": (changed(0, 2, "1,05"), r"'1,05'.*2020-01-01.*'Ash'.*decimal"),
    "percent": (changed(0, 2, "5%"), r"'5%'.*'Ash'.*100"),
    "dates": (CLEAN.assign(Ash=CLEAN.index), "'Ash'.*not a number"),
    "duplicates": (pd.concat([CLEAN, CLEAN[["Elm"]]], axis=1), "duplicate.*'Elm'"),
    "near duplicates": (CLEAN.rename(columns={"Elm": "elm"}).assign(ELM=1), "duplicate"),
    "renamed duplicates": (pd.read_csv(io.StringIO("Oak,Elm,Ash,Elm\n1,2,3,4")), "duplicate"),
    "transposed": (CLEAN.T, "transposed"),
    "transposed array": (CLEAN.to_numpy().T, "transposed"),
    "separator": (pd.read_csv(io.StringIO(CLEAN.to_csv(sep=";"))), "sep=';'"),
    "missing column": (CLEAN.drop(columns="Ash"), "no column.*'Ash'"),
    "shape": (np.ones((40, 4)), r"shape \(40, 4\)"),
    "ragged": ([[1, 2, 3], [1, 2]], "differ in length"),
    "total row": (
        pd.concat([CLEAN, CLEAN.sum().to_frame("Total").T]),
        "'Total'.*sum of the others",
    ),
    "no rows": (CLEAN.iloc[:0], "no scenario"),
    "masked": (np.ma.masked_greater(CLEAN.to_numpy(), 0.95), "missing"),
    "complex": (CLEAN.to_numpy() * 1j, "not a number"),
    "uneven mapping": ({"Oak": [1], "Elm": [1, 2], "Ash": [1]}, "same number"),
}


@pytest.mark.parametrize("form", AMBIGUOUS)
def test_ambiguous_tables_are_refused(form):
    table, message = AMBIGUOUS[form]
    m = packing(CLEAN, NAMES)
    with pytest.raises(ChanceError, match=f"'w'.*{message}"):
        m.w.set_samples(table)
    assert report(m)[m.fit].scenarios == 40


@pytest.mark.parametrize("bad", [[1, 2], [-1] + [1] * 39, [0] * 40, [np.nan] * 40])
def test_bad_weights(bad):
    with pytest.raises(ChanceError, match=r"'demand'.*weight"):
        stock(CLEAN["Oak"], weights=bad)


def test_weights_are_aligned_by_label():
    mass = pd.Series(np.arange(40.0), CLEAN.index)
    shuffled = stock(CLEAN["Oak"], weights=mass.sample(frac=1, random_state=0))
    assert (
        report(shuffled).objective
        == report(stock(CLEAN["Oak"].to_numpy(), mass.to_numpy())).objective
    )


def with_room(table, room):
    m = packing(table, NAMES)
    m.room = RandomParam(samples=room)
    m.fit.set_value(sum(m.w[i] * m.x[i] for i in NAMES) <= m.room)
    return m


ROOM = pd.Series(np.linspace(0.8, 1.6, 40), CLEAN.index)


def test_rows_are_aligned_by_label():
    plain, shuffled = with_room(CLEAN, ROOM), with_room(CLEAN, ROOM.sample(frac=1, random_state=1))
    one, two = report(plain), report(shuffled)
    assert one.objective == pytest.approx(two.objective)
    assert one[plain.fit].violated == two[shuffled.fit].violated
    assert set(one[plain.fit].violated) < set(CLEAN.index)


@pytest.mark.parametrize("form", ["series", "array", "already dropped"])
def test_empty_rows_are_dropped_everywhere(form):
    table = CLEAN.copy()
    table.iloc[[0, 7]] = np.nan
    kept = table.dropna().index
    room = {"series": ROOM, "array": ROOM.to_numpy(), "already dropped": ROOM[kept]}[form]
    with pytest.warns(ChanceWarning, match="'w'.*2 wholly empty"):
        m = with_room(table, room)
    found = report(m)
    assert found[m.fit].scenarios == 38
    assert found.objective == pytest.approx(
        report(with_room(CLEAN.loc[kept], ROOM[kept])).objective
    )


@pytest.mark.parametrize(
    ("room", "message"),
    [
        (ROOM.iloc[1:], "40 scenarios.*39"),
        (ROOM.shift(1, freq="D"), "do not match.*2020-01-01"),
        (ROOM.set_axis(CLEAN.index[[0, *range(39)]]), "duplicates"),
    ],
)
def test_tables_that_do_not_line_up(room, message):
    with pytest.raises(ChanceError, match=f"'room'.*{message}|'w'.*{message}"):
        report(with_room(CLEAN, room))


def test_unrelated_parameters_may_differ_in_count():
    m = stock(np.arange(10))
    m.other = RandomParam(samples=np.arange(50))
    m.more = ChanceConstraint(expr=m.level >= m.other, probability=0.9)
    assert report(m).objective == pytest.approx(44)


def test_function_that_is_undefined_in_a_scenario():
    m = stock(pd.Series([1.0, -1.0], ["ok", "bad"]))
    m.cover.set_value(m.level >= pyo.log(m.demand))
    with pytest.raises(ChanceError, match=r"'cover'.*scenario bad"):
        report(m)


def test_one_column_has_empty_rows_only_at_its_ends():
    changes = CLEAN["Oak"].pct_change()
    with pytest.warns(ChanceWarning, match="empty"):
        assert report(m := stock(changes))[m.cover].scenarios == 39
    for holed in (changes.shift(-1).mask(changes > 1), changes.to_numpy()):
        with pytest.raises(ChanceError, match=r"'demand'.*missing"):
            stock(holed)
