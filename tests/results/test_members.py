"""The members that a result forwards to its delegates behave as if they were its own."""

import copy
import inspect
import pickle
from functools import cached_property

import pytest

from semivc import Results

OWN = [name for name in vars(Results) if not name.startswith("_")]


@pytest.mark.parametrize("name", OWN)
def test_a_member_has_its_name_and_docstring_and_finds_its_delegate(cd4_fit, name):
    member = getattr(Results, name)
    function = getattr(member, "fget", None) or getattr(member, "func", member)
    assert function.__name__ == name and member.__doc__
    if hasattr(function, "__wrapped__"):
        forwarded = inspect.getclosurevars(function).nonlocals
        delegate = getattr(cd4_fit._delegates, forwarded["delegate"])
        assert getattr(type(delegate), name) is forwarded["method"]


def test_a_method_keeps_its_signature_and_pickles(cd4_fit):
    assert list(inspect.signature(cd4_fit.conf_int).parameters) == ["alpha", "cols"]
    assert pickle.loads(pickle.dumps(Results.predict)) is Results.predict
    assert pickle.loads(pickle.dumps(cd4_fit.conf_int))().equals(cd4_fit.conf_int())


def test_a_copy_changes_alone(cd4_fit):
    other = copy.copy(cd4_fit)
    assert other.resid is other.resid
    other.use_t = False
    other.remove_data()
    assert other.resid is None and (other.df_params == float("inf")).all()
    assert cd4_fit.resid is not None and cd4_fit.use_t


def test_a_subclass_extends_members_and_loses_its_caches_with_the_data(cd4_fit):
    class Mine(Results):
        def conf_int(self, alpha=0.1, cols=None):
            return super().conf_int(alpha, cols)

        @cached_property
        def rows(self):
            return self.resid

    mine = Mine(cd4_fit.model, cd4_fit._fit, cd4_fit.cov_type, 0)
    assert mine.conf_int().equals(cd4_fit.conf_int(0.1)) and len(mine.rows) == mine.nobs
    mine.remove_data()
    assert mine.rows is None
