"""BLAS on one thread while a query runs: its bits depend on the number."""

from concurrent.futures import ThreadPoolExecutor

import scipy.linalg  # noqa: F401
import threadpoolctl

from additive_core.running.threads import _SerialBlas, thread_pool, usable_threads


def blas_threads():
    libraries = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
    return {library["num_threads"] for library in libraries}


def test_any_thread_may_take_and_lift_the_limit():
    thread_pool(usable_threads()).shutdown()  # Dropped tasks of earlier queries hold the limit.
    thread_pool.cache_clear()
    serial, before = _SerialBlas(), blas_threads()
    with ThreadPoolExecutor(1) as other:
        serial.__enter__()
        assert blas_threads() == {1}
        other.submit(serial.__exit__).result()
        assert blas_threads() == before
        other.submit(serial.__enter__).result()
        assert blas_threads() == {1}
        serial.__exit__()
        assert blas_threads() == before
