import warnings

import pytest
from scipy.stats import unitary_group

import jaxqse as qse


@pytest.fixture
def U():
    """A unitary that differs from its transpose, its conjugate and its inverse."""
    return unitary_group.rvs(4, random_state=7)


@pytest.fixture(scope="session")
def read(tmp_path_factory):
    """Load text or bytes through a file. A warning is an error unless `warns` matches it."""
    folder = tmp_path_factory.mktemp("read")

    def load(content, suffix=".txt", *, warns=None, **options):
        path = folder / f"input{suffix}"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        if warns is not None:
            with pytest.warns(UserWarning, match=warns):
                return qse.load(path, **options)
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            return qse.load(path, **options)

    return load


@pytest.fixture
def qiskit():
    pytest.importorskip("qiskit.circuit.library")
    return pytest.importorskip("qiskit")


@pytest.fixture
def cirq():
    return pytest.importorskip("cirq")


@pytest.fixture
def qml():
    return pytest.importorskip("pennylane")


@pytest.fixture
def qutip():
    return pytest.importorskip("qutip")
