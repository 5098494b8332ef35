"""The passes over StableHLO must leave every value as it was."""

from contextlib import nullcontext

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from reljax._engine.execution.compiled import Compiled
from reljax._engine.planning.physical import lower
from reljax._engine.xla.devices import IS_TESTED_JAX
from reljax._engine.xla.passes import fusion, pipeline
from reljax._numerics.kernels import one_kernel
from reljax._study.plan import resolve

pytestmark = pytest.mark.skipif(not IS_TESTED_JAX, reason="nothing is fused on this jaxlib")

MATRIX = np.random.default_rng(0).uniform(-2, 2, (16, 16))


@pytest.fixture
def with_passes(monkeypatch):
    """Compile as the engine does, but fail where it would fall back on plain XLA."""
    monkeypatch.setattr(pipeline, "suppress", nullcontext)
    return lambda function, *arguments: pipeline.compile_with_passes(function, arguments, {})


def has_loop_of_many_results(compiled):
    return ") fusion(" in compiled.as_text()


@pytest.mark.parametrize(
    ("function", "exact", "lowest", "highest"),
    [
        (jnp.exp, mp.exp, -708.39, 709.78),
        (jnp.expm1, mp.expm1, -800, 709.78),
        (jnp.log, mp.log, 1e-300, 1e308),
        (jnp.log1p, mp.log1p, -1 + 2**-53, 1e308),
    ],
)
def test_written_out_functions_keep_their_digits_and_edges(
    with_passes, function, exact, lowest, highest
):
    sizes = np.concatenate([np.geomspace(1e-300, 1e308, 500), np.geomspace(1e-17, 800, 2000)])
    points = np.concatenate([sizes, -sizes, np.linspace(-1.5, 1.5, 999), [lowest, highest]])
    points = points[(lowest <= points) & (points <= highest)]
    edges = np.array([0, -0.0, 1, -1, -2, 709.79, -746, 1e300, -1e300, np.inf, -np.inf, np.nan])
    both = np.concatenate([points, edges])
    compiled = with_passes(function, both)
    assert " exponential" not in compiled.as_text()
    assert " log" not in compiled.as_text()
    found = np.asarray(compiled(both))
    with mp.workdps(40):
        right = [float(exact(x)) for x in points]
    np.testing.assert_allclose(found[: len(points)], right, rtol=4.5e-16, atol=0)
    np.testing.assert_allclose(found[len(points) :], function(edges), rtol=1e-15, atol=0)
    assert list(np.signbit(found[len(points) :][:2])) == list(np.signbit(function(edges[:2])))


STEPS = [
    lambda a, b: a + b,
    lambda a, b: a * jnp.sin(b),
    lambda a, b: a / (1 + b * b),
    lambda a, b: jnp.exp(-jnp.abs(a)) + jnp.log1p(b * b),
    lambda a, b: jnp.where(a > 0.1234, a, b),
    lambda a, b: jnp.where(jnp.zeros(a.shape, bool), a, b),
    lambda a, b: jnp.where(a[0, 0] > 0.1234, a, 2 * b) - a.shape[0],
    lambda a, b: a - b.mean(axis=0, keepdims=True),
    lambda a, b: a * jnp.tanh(b.max(axis=1, keepdims=True)),
    lambda a, b: jnp.concatenate([a[5:] + 1, b[:5] * b[5:10]]),
    lambda a, b: (a.ravel()[::-1] * 0.5 + jnp.arange(a.size) / a.size).reshape(a.shape) - b,
    lambda a, b: jnp.tanh(a) @ jnp.tanh(b) / 16,
    lambda a, b: a.at[3].set(b[4] * b[5] + 1),
    lambda a, b: lax.cond(a[1, 2] > 0.1234, lambda: a * 2 + b, lambda: b - a / 3),
    lambda a, b: lax.fori_loop(0, 3, lambda k, x: (x[1] * 0.5 + k, x[0] / 2 - a), (a, b))[1],
    lambda a, b: a.T + b,
    lambda a, b: (a > 0.1234).T * b.T.reshape(4, 4, 16).transpose(1, 0, 2).reshape(a.shape),
]


@pytest.mark.slow
@settings(max_examples=8)
@given(st.lists(st.tuples(st.sampled_from(STEPS), st.integers(0), st.integers(0)), min_size=6))
def test_any_program_keeps_its_values(steps):
    def program(x):
        values = [x, x * x - 1]
        for step, i, j in steps[:12]:
            values.append(step(values[i % len(values)], values[j % len(values)]))
        return values[-4:]

    found = pipeline.compile_with_passes(program, [MATRIX], {})(MATRIX)
    np.testing.assert_allclose(found, jax.jit(program)(MATRIX), rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize("overlooked", [False, True])
def test_a_transposition_is_carried_out_or_else_caught(with_passes, monkeypatch, overlooked):
    def program(x):
        return lax.fori_loop(0, 3, lambda _, y: (y * y + 0.1).T / 3, x) + x, x * 2 + 1

    if overlooked:
        monkeypatch.setattr(fusion, "_carry_out", lambda transposition: None)
    compiled = with_passes(program, MATRIX)
    assert has_loop_of_many_results(compiled) != overlooked
    np.testing.assert_allclose(compiled(MATRIX), jax.jit(program)(MATRIX), rtol=1e-14)


def test_a_program_that_needs_other_layouts_is_not_fused(with_passes):
    def program(x):
        solved = jnp.linalg.solve(x + 9 * jnp.eye(16), x * 2 + 1)
        return solved * 3 + x, solved * 3 - x

    compiled = with_passes(program, MATRIX)
    assert not has_loop_of_many_results(compiled)
    solved = np.linalg.solve(MATRIX + 9 * np.eye(16), MATRIX * 2 + 1)
    right = solved * 3 + MATRIX, solved * 3 - MATRIX
    np.testing.assert_allclose(compiled(MATRIX), right, atol=1e-12)


def test_a_kernel_takes_in_the_work_around_it_and_needs_no_argument(with_passes):
    def program(x, unused):
        inner = one_kernel(lambda y: lax.fori_loop(0, 3, lambda _, z: jnp.exp(-z) + y, y))
        return inner(x * 2) / 3 + jnp.where(x * 0 > jnp.inf, unused, 0.0), x + 1

    row = MATRIX[0]
    compiled = with_passes(program, row, row)
    entry = compiled.as_text().partition("ENTRY")[2]
    assert " fusion(" not in entry
    right = 2 * row
    for _ in range(3):
        right = np.exp(-right) + 2 * row
    np.testing.assert_allclose(compiled(row, row), [right / 3, row + 1], atol=1e-12)


def test_a_long_formula_is_split_between_loops(with_passes, monkeypatch):
    monkeypatch.setattr(fusion, "_MAX_OPERATIONS", 7)

    def program(x):
        return jnp.exp(x) / (1 + x * x), jnp.expm1(x * 1e-9)

    right = np.exp(MATRIX) / (1 + MATRIX**2), np.expm1(MATRIX * 1e-9)
    np.testing.assert_allclose(with_passes(program, MATRIX)(MATRIX), right, rtol=1e-15)


def test_a_closed_form_and_its_gradients_are_one_loop(with_passes):
    study = {
        "model": "periodic_inspection",
        "outputs": ["unavailability"],
        "parameters": {"period": [10, 100], "hidden_rate": [1e-5, 1e-4], "repair_time": 8},
        "sensitivity": {"kinds": ["gradient", "elasticity"]},
    }
    kernel = Compiled(lower(resolve(study)).root).kernel(jax.devices("cpu")[0])
    text, rows = kernel.compiled.as_text(), kernel.program.shape.chunk
    loops = [line for line in text.splitlines() if " fusion(" in line and f"[{rows}]" in line]
    assert len(loops) == 1
    assert " while(" not in text


@pytest.mark.parametrize("beside_other_work", [False, True])
def test_a_loop_that_folds_away_keeps_its_values(beside_other_work):
    def program(n):
        return [n[::-1] + (n - n), n * n][: 1 + beside_other_work]

    whole = np.arange(8)
    found = pipeline.compile_with_passes(program, [whole], {})(whole)
    np.testing.assert_array_equal(found, program(whole))


@pytest.mark.parametrize("options", [{}, pipeline.BASELINE_OPTIONS], ids=["optimised", "baseline"])
@pytest.mark.parametrize("dtype", [bool, np.int32, float, complex])
def test_a_loop_that_hands_back_its_input_is_fused_whatever_its_type(monkeypatch, options, dtype):
    def program(x):
        opposite = jnp.logical_not if dtype is bool else jnp.negative
        return opposite(opposite(x))

    monkeypatch.setattr(pipeline, "suppress", nullcontext)
    x = np.array([0, 1, 2, 0, 5, 6, 0, 8]).astype(dtype)
    found = pipeline.compile_with_passes(program, [x], options)(x)
    np.testing.assert_array_equal(found, x)


def test_work_that_only_a_barrier_keeps_alive_does_no_harm():
    def program(x):
        return jax.lax.optimization_barrier((x + 1, x[:4] * 2 + 3))[0]

    found = pipeline.compile_with_passes(program, [MATRIX], {})(MATRIX)
    np.testing.assert_array_equal(found, MATRIX + 1)


def test_scalars_share_a_loop_beside_a_choice_that_constants_decide(with_passes):
    def program(x, y):
        chosen = jax.lax.select(jax.lax.gt(jax.lax.neg(1.0), 0.0), y, x)
        return chosen * x + 1, jnp.exp(chosen * x) / x

    compiled = with_passes(program, 2.0, 3.0)
    assert has_loop_of_many_results(compiled)
    np.testing.assert_allclose(compiled(2.0, 3.0), [5, np.exp(4) / 2], rtol=1e-14)


def test_a_transposition_that_moves_no_number_stays_fused(with_passes):
    def program(x):
        return (1 - jnp.prod(x, axis=1))[None].T, x * x + 1, x * x - 1

    compiled = with_passes(program, MATRIX)
    assert has_loop_of_many_results(compiled)
    np.testing.assert_allclose(compiled(MATRIX)[0], 1 - MATRIX.prod(1)[:, None], rtol=1e-12)
