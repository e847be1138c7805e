import threading

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from daskrecon.runtime.resources import one_blas_thread


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_a_task_that_ends_does_not_lift_the_limit_of_one_that_goes_on():
    with one_blas_thread():  # loads every BLAS
        assert blas_threads() == {1}
    if (before := blas_threads()) == {1}:
        pytest.skip("BLAS has one thread here in any case")
    entered, may_leave = threading.Event(), threading.Event()

    def earlier_task():
        with one_blas_thread():
            entered.set()
            may_leave.wait(60)

    task = threading.Thread(target=earlier_task)
    task.start()
    entered.wait(60)
    with one_blas_thread():
        may_leave.set()
        task.join()
        assert blas_threads() == {1}
    assert blas_threads() == before


def test_it_holds_inside_a_callers_own_limit():
    with threadpool_limits(2, user_api="blas"), one_blas_thread():
        assert blas_threads() == {1}
