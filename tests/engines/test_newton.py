import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der, rosen_hess

from metalib.engines.newton import Derivatives, maximise


def valley(points, rows):
    return Derivatives(*(-np.array([f(x) for x in points]) for f in (rosen, rosen_der, rosen_hess)))


def test_rosenbrock_from_many_starts():
    starts = np.random.default_rng(1).uniform(-3, 3, (20, 2))
    maximum = maximise(valley, starts, np.arange(20), np.ones((20, 2)))
    assert maximum.converged.all()
    assert maximum.parameters == pytest.approx(np.ones((20, 2)), abs=1e-5)


def test_a_parameter_without_a_unit_is_held():
    maximum = maximise(valley, np.array([[2.0, 0.0]]), np.arange(1), np.array([[0.0, 1.0]]))
    assert maximum.parameters[0] == pytest.approx([2, 4])


def test_running_out_of_iterations_is_not_convergence():
    start = np.array([[-3.0, 3.0]])
    assert not maximise(valley, start, np.arange(1), np.ones((1, 2)), max_iterations=3).converged[0]


def test_one_undefined_function_does_not_spoil_the_batch():
    def partly_undefined(points, rows):
        local = valley(points, rows)
        local.value[rows == 0] = np.nan
        return local

    maximum = maximise(partly_undefined, np.zeros((2, 2)), np.arange(2), np.ones((2, 2)))
    assert maximum.converged.tolist() == [False, True]
