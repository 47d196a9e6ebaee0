"""Stored files whose parts have been changed, each in a zip that is itself whole."""

import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

import semivc
from tests.helpers import sample

FIXTURES = Path(__file__).parents[1] / "fixtures"
DOCUMENT = "semivc.json"
FITS = [
    ("y ~ vc(1 + x, u, k=5) + C(f) + cr(z, df=3, constraints='center') + (x|g)", {}, {}),
    ("y ~ s(u, k=5) + poly(z, 2) + (1|g)", {}, {"cov_type": "model"}),
    ("y ~ si(u + w) + z", {"groups": "g", "cov_struct": "unstructured", "time": "step"}, {}),
    ("y ~ C(step) * (x + z)", {"groups": "g"}, {}),
    ("y ~ x + fe(g)", {}, {"cov_type": "bootstrap", "n_boot": 99}),
]


def members(content):
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def zipped(parts):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return file.getvalue()


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def changes(parts, same_shape):
    """Each array cut along each axis, reshaped, and swapped with the next that differs from it."""
    arrays = {name: np.load(io.BytesIO(parts[name])) for name in parts if name != DOCUMENT}
    names = list(arrays)
    for i, (name, array) in enumerate(arrays.items()):
        cut = [np.delete(array, -1, axis) for axis in range(array.ndim) if array.size]
        for new in (*cut, array.ravel() if array.ndim > 1 else array[:, None]):
            yield f"{name} as {new.shape}", {name: npy(new)}
        for other in names[i + 1 :] + names[:i]:
            if (arrays[other].shape == array.shape) == same_shape and parts[other] != parts[name]:
                yield f"{name} and {other}", {name: parts[other], other: parts[name]}
                break


def opened(parts, same_shape):
    """The changes that are not refused."""
    found = []
    for change, new in changes(parts, same_shape):
        try:
            semivc.load(zipped(parts | new))
        except semivc.DataError as error:
            assert "damaged" in str(error)
        else:
            found.append(change)
    return found


def stored(formula, options, fit_options, remove_data=False):
    d = sample(3, 20).assign(step=lambda d: d.groupby("g").cumcount() % 9)
    d = d[d.step < 6]
    semivc.model(formula, d, **options).fit(**fit_options).save(file := io.BytesIO(), remove_data)
    return members(file.getvalue())


@pytest.mark.filterwarnings("ignore::semivc.SemivcWarning")
@pytest.mark.parametrize(("fit", "remove_data"), [*((fit, False) for fit in FITS), (FITS[0], True)])
def test_every_changed_array_is_refused(fit, remove_data):
    parts = stored(*fit, remove_data)
    assert semivc.load(zipped(parts)).converged
    assert not opened(parts, same_shape=True)


@pytest.mark.parametrize(
    "path", sorted(FIXTURES.glob("*/*.semivc")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_shapes_alone_refuse_files_without_checksums(path):
    assert semivc.load(path).nobs
    assert not opened(members(path.read_bytes()), same_shape=False)


def bodies(node, tag):
    """The records of one kind in a document."""
    if isinstance(node, dict) and tag in node:
        yield node[tag]
    elif isinstance(node, (dict, list)):
        for item in node.values() if isinstance(node, dict) else node:
            yield from bodies(item, tag)


@pytest.mark.parametrize("field", ["constant", "varying", "random", "factors", "centred", "index"])
def test_names_are_counted_against_columns(field):
    parts = members((FIXTURES / "format2/varying.semivc").read_bytes())
    document = json.loads(parts[DOCUMENT])
    for terms in bodies(document, "terms"):
        terms.get("terms", terms)[field]["tuple"].pop()
    with pytest.raises(semivc.DataError, match="do not fit each other"):
        semivc.load(zipped(parts | {DOCUMENT: json.dumps(document)}))


@pytest.mark.parametrize("step", [-1, 1, 0.5])
@pytest.mark.parametrize("field", ["codes", "order", "sizes", "owner"])
def test_codes_are_held_to_their_levels(field, step):
    parts = members((FIXTURES / "format2/varying.semivc").read_bytes())
    name = f"{next(bodies(json.loads(parts[DOCUMENT]), field))['array']}.npy"
    with pytest.raises(semivc.DataError, match="do not fit each other"):
        semivc.load(zipped(parts | {name: npy(np.load(io.BytesIO(parts[name])) + step)}))
