import copy
import dataclasses
import datetime
import io
import json
import pickle
import pickletools
import subprocess
import sys
import uuid
import zipfile
from decimal import Decimal
from pathlib import Path

import dateutil.tz
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.special
import statsmodels.api as sm
from numpy.testing import assert_allclose

import semivc
from semivc import storage
from semivc.core.options import WithDeletions
from semivc.storage import times
from semivc.storage.schema import ENTRIES
from tests.fixtures.write import numbers
from tests.helpers import CLASSES, sample

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize("method", ["spline", "kernel", "published"])
@pytest.mark.parametrize("formula", CLASSES.values())
def test_round_trip(formula, method, tmp_path):
    d = sample().set_index(["f", "t"], drop=False)
    res = semivc.model(formula + " + C(f, Sum) + bs(t, df=3)", d).fit(method)
    res.save(tmp_path / "a")
    for other in (semivc.load(tmp_path / "a"), pickle.loads(pickle.dumps(res))):
        assert type(other.model) is type(res.model) and numbers(other, d) == numbers(res, d)
        assert other.summary().as_text() == res.summary().as_text()
        assert other.resid.index.equals(d.index) and other.model.fit(method).llf == pytest.approx(
            res.llf
        )


def test_fresh_process(tmp_path):
    d = sample()
    res = semivc.model("y ~ vc(np.log(t), u) + C(f) + standardize(z) + (1|g)", d).fit()
    res.save(tmp_path / "a", remove_data=True)
    (tmp_path / "b").write_bytes(pickle.dumps(res))
    d.to_csv(tmp_path / "d.csv")
    script = f"""
import os, pickle, pandas, semivc
os.chdir({str(tmp_path)!r})
for res in semivc.load("a"), pickle.load(open("b", "rb")):
    res.plot().savefig("a.png")
    print(res.predict(pandas.read_csv("d.csv")[:3], random_effects=True).sum())
"""
    printed = subprocess.run(
        [sys.executable, "-c", script],
        check=True,
        capture_output=True,
        text=True,
        cwd=FIXTURES.parents[1],
    )
    assert_allclose(np.array(printed.stdout.split(), float), [res.predict(d[:3], True).sum()] * 2)


def test_pickle_names_only_the_public_loader(cd4_fit):
    words = [
        arg for op, arg, _ in pickletools.genops(pickle.dumps(cd4_fit)) if isinstance(arg, str)
    ]
    assert words == ["semivc", "load"]


@pytest.mark.parametrize("formula", CLASSES.values())
def test_remove_data(formula):
    d = sample(0, 3000)
    model = semivc.model(formula, d)
    res = model.fit()
    size, text, predicted = len(pickle.dumps(res)), res.summary().as_text(), res.fittedvalues
    res.remove_data()
    assert (
        len(pickle.dumps(res)) < size / 8 and res.fittedvalues is None and res.model.endog is None
    )
    assert res.summary().as_text() == text and res.plot().axes and model.endog is not None
    assert_allclose(res.predict(d), predicted, atol=1e-9)
    for call in (res.predict, res.plot_diagnostics, res.model.fit):
        with pytest.raises(semivc.DataError, match="removed"):
            call()


@pytest.mark.parametrize(
    "labels",
    [
        lambda g: pd.Timestamp("2020-01-01", tz="Europe/Oslo") + pd.to_timedelta(g, unit="D"),
        lambda g: pd.cut(g, 40),
        lambda g: pd.Series(pd.period_range("2000-01", periods=40, freq="M")[g]),
        lambda g: g.map(lambda k: k if k % 2 else f"é{k}"),
        lambda g: g + 2**62,
        lambda g: g.astype("uint64") + np.uint64(2**63),
        lambda g: g.map(lambda k: 10**30 + k),
        lambda g: g.map(lambda k: uuid.UUID(int=k)),
        lambda g: g.map(lambda k: bytes([200, k])),
    ],
)
def test_unusual_labels_survive(labels):
    d = sample().assign(k=lambda d: labels(d.g % 3 * 13), g=lambda d: labels(d.g))
    res = semivc.model("y ~ s(u) + C(k) + (1|g)", d.set_index("g", drop=False)).fit()
    other = pickle.loads(pickle.dumps(res))
    assert other.random_effects.index.tolist() == res.random_effects.index.tolist()
    assert other.resid.index.tolist() == res.resid.index.tolist()
    assert_allclose(other.predict(d, True), res.predict(None, True))


@pytest.mark.parametrize(
    "family",
    [
        sm.families.Tweedie(sm.families.links.Power(0.2), var_power=1.4),
        sm.families.NegativeBinomial(alpha=np.float32(0.3)),
    ],
)
def test_families_survive(family):
    d = sample().assign(y=lambda d: np.exp(d.y / 2).round())
    res = semivc.model("y ~ s(u) + z", d, family=family).fit()
    assert_allclose(pickle.loads(pickle.dumps(res)).model.fit().predict(d), res.fittedvalues)


def test_a_function_that_cannot_be_stored_is_asked_for():
    def twice(v):
        return 2 * v

    d, file = sample(), io.BytesIO()
    res = semivc.model("y ~ s(u) + twice(z)", d).fit()
    with pytest.warns(semivc.SemivcWarning, match="not stored"):
        res.save(file)
    with pytest.raises(semivc.DataError, match=r"namespace=.'twice'"):
        semivc.load(file).predict(d)
    assert_allclose(semivc.load(file, {"twice": twice}).predict(d), res.fittedvalues)


def test_copies_and_pickles_keep_functions_that_have_no_name():
    d, names = sample(), {"twice": lambda v: 2 * v, "maths": scipy.special}
    res = semivc.model("y ~ twice(z) + maths.expit(x)", d, eval_env=names).fit()
    for other in (copy.copy(res), copy.deepcopy(res), pickle.loads(pickle.dumps(res))):
        assert_allclose(other.predict(d), res.predict(d))
        other.remove_data()
        assert res.resid is not None
    assert not np.shares_memory(copy.deepcopy(res).model.endog, res.model.endog)


def test_a_pickle_carries_a_scripts_function_to_the_same_python(monkeypatch):
    def twice(v):
        return 2 * v

    twice.__module__, twice.__qualname__, d = "__main__", "twice", sample()
    res = semivc.model("y ~ twice(z)", d).fit()
    with monkeypatch.context() as script:
        script.setattr(sys.modules["__main__"], "twice", twice, raising=False)
        content = pickle.dumps(res)
    assert_allclose(pickle.loads(content).predict(d), res.fittedvalues)
    monkeypatch.setattr(sys.implementation, "cache_tag", "another")
    with pytest.raises(semivc.DataError, match="namespace="):
        pickle.loads(content).predict(d)


def test_results_in_one_file_open_in_turn():
    file = io.BytesIO()
    for name in "xzu":
        semivc.model(f"y ~ 0 + {name}", sample()).fit().save(file)
    for source in (file, file.getvalue()):
        with pytest.raises(semivc.DataError, match="several results"):
            semivc.load(source)
    file.seek(0)
    assert [semivc.load(file).params.index[0] for _ in range(3)] == list("xzu")


@pytest.mark.parametrize(
    "zone",
    [
        pytest.param(
            "dateutil/Asia/Tokyo",
            marks=pytest.mark.skipif(
                pd.__version__ < "2.2",
                reason="pandas 2.1 cannot itself read today's dateutil zones",
            ),
        ),
        dateutil.tz.tzoffset(None, 5400),
        dateutil.tz.tzutc(),
        datetime.timezone(datetime.timedelta(hours=1), "CET"),
    ],
)
def test_local_hours_survive(zone):
    d = sample()
    d["day"] = pd.date_range("2021-01-01", periods=len(d), freq="29h", tz=zone)
    res = semivc.model("y ~ I(day.dt.hour)", d).fit()
    assert_allclose(pickle.loads(pickle.dumps(res)).predict(d), res.fittedvalues)


def test_a_zone_that_is_lost_draws_a_warning():
    class Seasonal(dateutil.tz.tzlocal):
        def utcoffset(self, moment):
            return moment and datetime.timedelta(hours=1)

    moment = pd.Timestamp("2021-01-01", tz="UTC")
    with pytest.warns(semivc.SemivcWarning, match="no name to store"):
        storage.encode({"time": moment.tz_convert(Seasonal())})
    for name in ("Mars/Olympus", "dateutil/Mars/Olympus"):
        with pytest.warns(semivc.SemivcWarning, match="not known here"):
            assert times.in_zone(moment, name) == moment


def test_periods_open_under_their_older_names():
    names = {"A-MAR": "Y-MAR", "6H": "6h", "15T": "15min", "S": "s", "L": "ms", "W-SAT": "W-SAT"}
    for old, new in names.items():
        period = pd.Period("2020-05-17 12:00", new if pd.__version__ >= "2.2" else old)
        assert times.period(str(period), old) == period


def test_the_document_is_strict_json():
    content = storage.encode({"values": [np.nan, np.inf, np.float64("-inf")]})
    json.loads(zipfile.ZipFile(io.BytesIO(content)).read("semivc.json"), parse_constant=pytest.fail)
    assert str(storage.decode(content, {}, dict)["values"]) == "[nan, inf, -inf]"


def test_lack_of_memory_is_not_called_damage():
    def exhausted(state):
        raise MemoryError

    with pytest.raises(semivc.DataError, match="more memory"):
        storage.decode(storage.encode({}), {}, exhausted)


def test_decimal_ids_keep_every_digit():
    d = sample()
    ids = [Decimal(f"{10**25 + k}.5") for k in range(40)]
    d["g"] = [ids[k] for k in d.g]
    res = semivc.model("y ~ z + (1|g)", d).fit()
    other = pickle.loads(pickle.dumps(res))
    assert other.random_effects.index.tolist() == ids
    assert_allclose(other.predict(d, True), res.predict(None, True))


@pytest.mark.parametrize("tag", ENTRIES)
def test_every_field_of_a_stored_record_is_in_the_schema(tag):
    entry = ENTRIES[tag]
    fields = {field.name for field in dataclasses.fields(entry.kind) if field.init}
    fields -= set(entry.transient.split())
    assert set(entry.attributes.values()) == fields


def test_a_record_outside_the_schema_is_not_stored_as_its_text():
    with pytest.raises(TypeError, match="WithDeletions is not in the storage schema"):
        storage.encode({"fit": WithDeletions()})


def test_damage_is_reported_or_harmless():
    res = semivc.model("y ~ s(u) + z + (1|g)", sample(0, 12)).fit(knots=2)
    res.save(file := io.BytesIO(), remove_data=True)
    whole, rng = file.getvalue(), np.random.default_rng(0)
    state, directory = storage.encode(semivc.load(whole)._stored()), whole.index(b"PK\x01\x02")

    def members(content):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            return [archive.read(name) for name in archive.namelist()]

    for a, b in np.sort(rng.choice(len(whole), (40, 2), replace=False)):
        for content in (whole[:a], whole[:a] + whole[b:]):
            with pytest.raises(semivc.DataError, match="damaged"):
                semivc.load(content)
    # Every byte of the first directory entry and of the end record, and others at random.
    places = [*range(directory, directory + 57), *range(-22, 0), *rng.integers(len(whole), size=80)]
    refused = 0
    for place in places:
        content = bytearray(whole)
        content[place] ^= 1 << rng.integers(8)
        try:
            opened = semivc.load(content)
        except semivc.DataError as error:
            refused += "damaged" in str(error)
        else:  # the bit was in a date or another field that is not read
            assert members(storage.encode(opened._stored())) == members(state)
    assert refused > len(places) / 3


def test_a_missing_file_is_not_called_damaged(tmp_path):
    with pytest.raises(FileNotFoundError):
        semivc.load(tmp_path / "absent")


def test_saving_is_atomic(cd4_fit, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("No space left on device")

    (path := tmp_path / "a.txt").write_text("earlier")
    monkeypatch.setattr("os.fsync", full_disk)
    for save in (cd4_fit.save, cd4_fit.summary().save):
        with pytest.raises(OSError, match="No space"):
            save(path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_damaged_and_newer_files(cd4_fit):
    cd4_fit.save(file := io.BytesIO())
    whole, middle = file.getvalue(), len(file.getvalue()) // 2
    for content in (
        b"",
        whole[:middle],
        whole[:-5],
        whole[:middle] + bytes(200) + whole[middle + 200 :],
        b"id,visit\n",
    ):
        with pytest.raises(semivc.DataError, match="truncated, damaged"):
            semivc.load(content)
    with zipfile.ZipFile(newer := io.BytesIO(), "w") as archive:
        archive.writestr(
            "semivc.json", json.dumps({"format": storage.FORMAT + 1, "written_by": "9.0"})
        )
    with pytest.raises(semivc.DataError, match=r"newer semivc 9\.0.*Upgrade"):
        semivc.load(newer)


@pytest.mark.parametrize(
    "version", [int(path.name[6:]) for path in sorted(FIXTURES.glob("format*"))]
)
def test_results_stored_by_every_release_still_open(version):
    folder = FIXTURES / f"format{version}"
    rows, expected = (
        pd.read_csv(folder / "rows.csv", parse_dates=["day"]),
        json.loads((folder / "expected.json").read_text()),
    )
    stored = [(name, semivc.load(folder / f"{name}.semivc")) for name in expected]
    for name, res in [*stored, ("varying", pickle.loads((folder / "varying.pickle").read_bytes()))]:
        for key, values in numbers(res, rows).items():
            assert_allclose(
                values, expected[name][key], rtol=1e-6, atol=1e-9, err_msg=f"{name} {key}"
            )
        assert res.plot().axes and res.plot_bandwidth().axes and res.plot_diagnostics().axes
        plt.close("all")
