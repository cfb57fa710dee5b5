"""BLAS and OpenMP are held to one thread, and the user's settings come back."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property

import pytest
import sklearn.cluster
from threadpoolctl import threadpool_info, threadpool_limits

from lamb_long import Fit, errors
from lamb_long.inference.tasks import in_threads
from lamb_long.runtime import threads


def allowed():
    return {library["num_threads"] for library in threadpool_info()}


@pytest.fixture(autouse=True)
def users_setting():
    with threadpool_limits(3):
        yield


def test_the_setting_returns_after_an_error():
    seen = []

    @threads.single_threaded
    def fail():
        seen.append(allowed())
        raise KeyError

    with pytest.raises(KeyError):
        fail()
    assert (seen, allowed()) == ([{1}], {3})


@pytest.mark.parametrize(("cores", "expected"), [(2, 2), (64, 3)])
def test_much_work_gets_the_cores_but_no_more_than_the_user_allows(monkeypatch, cores, expected):
    monkeypatch.setattr(threads, "count_cores", lambda: cores)
    with threads.held():
        with threads.held(work=threads.MUCH_WORK):
            assert allowed() == {expected}
        assert allowed() == {1}
    assert allowed() == {3}


def test_the_setting_returns_when_threads_leave_in_the_order_they_came():
    entered, left = threading.Event(), threading.Event()

    def stay():
        with threads.held():
            entered.set()
            assert left.wait(60)

    with ThreadPoolExecutor(1) as pool:
        with threads.held():
            later = pool.submit(stay)
            assert entered.wait(60)
        left.set()
    later.result()
    assert allowed() == {3}


def test_the_threads_of_chains_are_held():
    assert in_threads([allowed] * 3, False, threading.Event(), lambda: None) == [{1}] * 3
    assert allowed() == {3}


def test_an_analysis_of_a_fit_is_held(null_fit, monkeypatch):
    seen, original = set(), sklearn.cluster.KMeans.fit

    def spy(self, points):
        seen.update(allowed())
        return original(self, points)

    monkeypatch.setattr(sklearn.cluster.KMeans, "fit", spy)
    fresh = Fit(null_fit._panel, null_fit._settings, null_fit._draws)
    assert len(fresh.hierarchy) > 1
    assert (seen, allowed()) == ({1}, {3})


def test_every_kind_of_public_member_is_held():
    class Base:
        def inherited(self):
            return allowed()

    @threads.single_threaded_members
    class Front(Base):
        plain, kept = property(lambda _: allowed()), cached_property(lambda _: allowed())

    assert [Front().inherited(), Front().plain, Front().kept] == [{1}] * 3
    assert Base().inherited() == {3}


def test_a_warning_passes_over_the_wrapper_to_the_caller():
    held = threads.single_threaded(lambda: errors.warn(["Careful."]))
    with warnings.catch_warnings(record=True, action="always") as caught:
        held()
    assert caught[0].filename == __file__
