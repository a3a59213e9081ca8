import pytest
from threadpoolctl import threadpool_limits


@pytest.fixture(autouse=True, scope="session")
def one_blas_thread():
    """The matrices are small, and the tests already run in parallel."""
    with threadpool_limits(1):
        yield
