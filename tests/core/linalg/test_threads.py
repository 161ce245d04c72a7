from threadpoolctl import threadpool_limits

from lensq.linalg.threads import one_blas_thread, thread_count


def test_blas_gets_its_threads_back_when_the_last_of_two_overlapping_fits_ends():
    with threadpool_limits(2):
        first, second = one_blas_thread(), one_blas_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        between = thread_count()
        second.__exit__(None, None, None)
        assert (between, thread_count()) == (1, 2)
