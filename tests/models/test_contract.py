"""What every model promises, whoever wrote it."""

import operator
import re
import subprocess
import sys
import tomllib

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import reljax
from reljax._engine.execution.compiled import program_of
from reljax._engine.execution.row_functions import traced_function
from reljax._engine.planning.nodes import Evaluate, WithFallback
from reljax._engine.planning.physical import lower
from reljax._engine.xla import devices
from reljax._engine.xla.devices import Shape
from reljax._study.plan import resolve
from reljax._study.registry import BUILT_IN
from tests.support.compiling import quick_options

every_model = pytest.mark.parametrize("model", BUILT_IN.values(), ids=BUILT_IN)


def starter(model):
    """The study that `reljax new` prints, with the name and the values of its axis."""
    study = tomllib.loads(reljax.new(model))
    ((name, axis),) = [(n, x) for n, x in study["parameters"].items() if isinstance(x, dict)]
    return study, name, np.geomspace(axis["from"], axis["to"], axis["count"])


@pytest.mark.slow
@every_model
def test_the_starter_study_runs_and_equals_jit_vmap_grad(model, quick_engine):
    study, name, values = starter(model)
    (output,) = study["outputs"]
    frame = reljax.run(study)
    assert set(frame.status) == {"ok"}

    def function(x):
        arguments = model.example_options | study["parameters"] | {name: x}
        return getattr(model(outputs=[output], **arguments), output)

    mapped = jax.jit(jax.vmap(jax.value_and_grad(function)), compiler_options=quick_options())
    value, derivative = mapped(jnp.asarray(values))
    assert value.dtype == derivative.dtype == jnp.float64
    np.testing.assert_allclose(frame[output], value, rtol=1e-9)
    elasticity = frame[f"elasticity__{output}__{name}"]
    np.testing.assert_allclose(elasticity, derivative * values / value, rtol=1e-7, atol=1e-9)


@pytest.mark.slow
@every_model
def test_the_kernel_exports_for_cuda_with_gradients_and_the_optimiser(model):
    study, name, values = starter(model)
    del study["parameters"][name]
    study["parameters"]["weight"] = [1, 2]
    study["derived"] = {"loss": f"weight * {study['outputs'][0]} + 1 / {name}"}
    study["optimize"] = {"minimize": "loss", "over": {name: {"from": values[0], "to": values[-1]}}}
    study["sensitivity"]["of"].append(name)
    node = lower(resolve(study)).root
    node = node.full if isinstance(node, WithFallback) else node
    program = program_of(node, Shape(256, 256), for_gpu=True)
    kernel = jax.jit(program.over_chunk(traced_function(node)))
    exported = jax.export.export(kernel, platforms=["cuda"])(*program.argument_shapes())
    text = exported.mlir_module()
    assert exported.platforms == ("cuda",)
    assert "stablehlo.while" in text
    assert not re.search("callback|lapack|stablehlo.(send|recv|outfeed)", text)


@pytest.mark.slow
@every_model
def test_a_physical_plan_is_the_same_on_a_worker(model):
    study, _, _ = starter(model)
    del study["sensitivity"]
    physical = lower(resolve(study))
    copy = cloudpickle.loads(cloudpickle.dumps(physical))
    assert copy == physical == lower(copy.logical)
    inputs = dict.fromkeys([*physical.logical.constants, *physical.logical.swept], 1.0)
    functions = (traced_function(Evaluate.of(each.logical)) for each in (copy, physical))
    assert operator.eq(*(jax.eval_shape(function, inputs) for function in functions))


@every_model
def test_a_model_refuses_float32(model):
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="jax_enable_x64"):
        model()


@every_model
def test_a_declaration_explains_itself(model):
    variant = model.variant(model.example_options)
    assert model.summary
    assert all(item.meaning for item in (*model.options, *variant.parameters, *variant.outputs))
    complements = {o.name: o.complement for o in variant.outputs if o.complement}
    assert all(complements[twin] == name for name, twin in complements.items())


def test_arrays_broadcast_and_a_value_out_of_range_is_invalid():
    result = reljax.models.periodic_inspection(
        period=np.array([[10.0], [-1.0]]), hidden_rate=np.array([1e-3, 2e-3, 3e-3])
    )
    assert result.status.tolist() == [[reljax.Status.ok] * 3, [reljax.Status.invalid] * 3]
    assert np.isfinite(result.mtbur).tolist() == [[True] * 3, [False] * 3]


def test_importing_and_running_change_no_jax_setting():
    script = """
import cloudpickle
import jax
before = dict(jax.config.values)
import reljax, reljax.models
frame = reljax.run({"model": "periodic_inspection", "outputs": ["mtbur"],
                    "parameters": {"period": 1, "hidden_rate": 1e-9}})
assert abs(frame.mtbur[0] - (1e9 + 0.5)) < 1e-3
assert jax.config.values == before and jax.numpy.ones(1).dtype == "float32"
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def direct_call(model):
    """The starter's output and status as a function of its axis, and that axis's values."""
    study, name, values = starter(model)
    (output,) = study["outputs"]

    def function(x):
        result = model(outputs=[output], **model.example_options | study["parameters"] | {name: x})
        return getattr(result, output), result.status

    return function, values


@pytest.mark.slow
@every_model
def test_any_number_of_rows_gives_the_same_directly_mapped_and_from_a_plug_in(
    model, quick_engine, monkeypatch
):
    function, values = direct_call(model)

    @reljax.model(parameters=[reljax.Parameter("x")], outputs=[reljax.Output("y")])
    def plug_in(x):
        return {"y": function(x)[0]}

    monkeypatch.setattr(devices, "_TILE_SECONDS", 1)
    rows = np.geomspace(values[0], values[-1], 1000)
    frame = reljax.run({"model": plug_in, "parameters": {"x": rows}})
    assert set(frame.status) == {"ok"}
    for count in (1, 64, 1000):
        # As JAX compiles a direct call, and as it does a user's own vmap.
        for call in (function, jax.vmap(function)):
            value, status = jax.jit(call, compiler_options=quick_options())(rows[:count])
            assert not status.any()
            np.testing.assert_allclose(value, frame.y[:count], rtol=1e-9)
    np.testing.assert_allclose(function(rows[:64])[0], frame.y[:64], rtol=1e-9)


@pytest.mark.parametrize(
    "setting",
    [lambda: jax.numpy_dtype_promotion("strict"), jax.disable_jit],
    ids=["strict promotion", "no jit"],
)
@every_model
def test_a_model_and_its_derivatives_trace_under_the_hosts_settings(model, setting):
    function, values = direct_call(model)
    curvature = jax.vmap(jax.grad(jax.grad(lambda x: function(x)[0])))
    with setting():
        assert jax.eval_shape(curvature, values).shape == values.shape


@pytest.mark.parametrize(
    "setting",
    [
        lambda: jax.numpy_dtype_promotion("strict"),
        jax.disable_jit,
        lambda: jax.debug_nans(True),
        lambda: jax.transfer_guard("disallow"),
    ],
    ids=["strict promotion", "no jit", "NaN checks", "transfer guard"],
)
def test_a_study_runs_under_the_hosts_settings(setting, quick_engine):
    with setting():
        result = reljax.eval("periodic_inspection", ["mtbur"], period=1, hidden_rate=1e-9)
    assert result.outputs["mtbur"] == pytest.approx(1e9 + 0.5, abs=1e-3)


def test_derivatives_are_right_under_strict_promotion():
    def up_time(rate):
        model = reljax.models.periodic_inspection
        return model(period=2.0, hidden_rate=rate).operable_time_per_cycle  # 1 / rate

    with jax.numpy_dtype_promotion("strict"):
        found = [up_time(0.5), jax.grad(up_time)(0.5), jax.grad(jax.grad(up_time))(0.5)]
    np.testing.assert_allclose(found, [2, -4, 16], rtol=1e-12)
