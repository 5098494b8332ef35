"""Open-PSA files, against their definitions worked out by hand."""

import math
from itertools import product

import numpy as np
import pytest
from scipy.integrate import quad

import reljax
from reljax.models import system
from tests.support.system_oracles import mode_down

pytestmark = pytest.mark.usefixtures("quick_engine")

TIME = "<system-mission-time/>"
A, B, C = (f'<event name="{name}"/>' for name in "abc")


def tag(name, /, *parts, **attributes):
    inner = "".join(x if isinstance(x, str) else f'<float value="{x}"/>' for x in parts)
    return f"<{name}{''.join(f' {k}={str(x)!r}' for k, x in attributes.items())}>{inner}</{name}>"


def define(kind, name, *parts, **attributes):
    return tag(f"define-{kind}", *parts, name=name, **attributes)


def model(top, *definitions, **events):
    basic = (define("basic-event", name, value) for name, value in events.items())
    return tag(
        "opsa-mef",
        define("fault-tree", "T", "\n", define("gate", "top", top), "\n", *definitions, *basic),
    )


@pytest.fixture
def section(tmp_path):
    def written(text):
        (tmp_path / "tree.xml").write_text(text, "utf-8")
        return {"file": str(tmp_path / "tree.xml")}

    return written


@pytest.mark.parametrize(
    ("formula", "is_down"),
    [
        (tag("xor", A, B, C), lambda a, b, c: a ^ b ^ c),
        (tag("iff", A, tag("nand", B, C)), lambda a, b, c: a == (not (b and c))),
        (tag("iff", A, B, C), lambda a, b, c: (a == b) == c),
        (tag("imply", A, tag("nor", B, C)), lambda a, b, c: not a or not (b or c)),
        (tag("cardinality", A, B, C, min=1, max=2), lambda *x: 1 <= sum(x) <= 2),
        (
            tag("atleast", A, B, C, '<constant value="true"/>', '<house-event name="h"/>', min=3),
            lambda *x: sum(x) >= 2,
        ),
    ],
)
def test_each_connective(section, formula, is_down):
    states = np.array([*product((0, 1), repeat=3)])
    text = model(formula, define("house-event", "h"), a=0.5, b=0.5, c=0.5)
    given = {f"{name}_prob": x for name, x in zip("abc", states.T, strict=True)}
    found = system(system=section(text), outputs=["unavailability"], **given).unavailability
    assert found.tolist() == [is_down(*state) for state in states.tolist()]


def weibull(t):
    return -math.expm1(-((max(t - 120, 0) / 300) ** 0.5))


@pytest.mark.parametrize(
    ("expression", "down"),
    [
        (tag("GLM", 0.1, 0.01, 0.2, TIME), lambda t: (0.01 + 0.011 * math.exp(-0.21 * t)) / 0.21),
        (tag("Weibull", 300, 0.5, 120, TIME), weibull),
        (
            tag("periodic-test", 1e-3, 0.05, 400, 240, tag("mul", 2, TIME)),
            lambda t: mode_down(1e-3, 20, [240, 640], [2 * t])[0],
        ),
        (tag("sub", 1, tag("exp", tag("mul", -1e-15, TIME))), lambda t: -math.expm1(-1e-15 * t)),
        (tag("min", 0.5, tag("div", TIME, 640)), lambda t: min(0.5, t / 640)),
    ],
)
def test_each_law_in_time(section, expression, down):
    outputs = ["point_unavailability", "interval_unavailability"]
    study = {"model": "system", "system": section(model(A, a=expression)), "outputs": outputs}
    frame = reljax.run(study | {"parameters": {"time": 500}})
    mean = quad(down, 0, 500, points=[120, 320], epsabs=0, epsrel=1e-11)[0] / 500
    assert frame.status[0] == "ok"
    np.testing.assert_allclose(frame[outputs].iloc[0], [down(500), mean], rtol=1e-8)


@pytest.mark.parametrize(
    ("kind", "factors", "shares"),
    [
        ("beta-factor", [0.2], [0.8, 0, 0.2]),
        ("MGL", [0.2, 0.1], [0.8, 0.09, 0.02]),
        ("alpha-factor", [0.7, 0.2, 0.1], [0.5, 0.2 / 1.4, 0.3 / 1.4]),
    ],
)
def test_each_common_cause_model(section, kind, factors, shares):
    members = tag("members", *(tag("basic-event", name=name) for name in "abc"))
    listed = tag("factors", *(tag("factor", x) for x in factors))
    group = define("CCF-group", "g", members, tag("distribution", 0.1), listed, model=kind)
    frame = reljax.run(
        {
            "model": "system",
            "system": section(model(tag("or", A, B, C), group)),
            "importance": {},
            "outputs": "availability",
        }
    )
    one, two, three = 0.1 * np.array(shares)
    assert frame.component.tolist()[:: len(frame) - 1] == ["g_a", "g_a_b_c"]
    assert frame.availability[0] == pytest.approx((1 - one) ** 3 * (1 - two) ** 3 * (1 - three))


def test_private_names_parameters_and_deviates(section):
    private = define(
        "component", "c", define("basic-event", "a", '<parameter name="p-1"/>'), role="private"
    )
    bins = tag("histogram", 0, tag("bin", 1, 0.1), tag("bin", 4, 0.5))
    choice = tag("ite", tag("lt", 1, 2), tag("mul", 1, bins), 0.9)
    parameter = define("parameter", "p-1", tag("lognormal-deviate", 1e-3, 3, 0.95))
    text = model(tag("and", A, '<event name="c.a"/>'), private, parameter, a=choice)
    study = {"model": "system", "system": section(text), "outputs": ["unavailability"]}
    assert reljax.run(study).unavailability[0] == pytest.approx(0.4e-3)
    assert reljax.run(study | {"parameters": {"T_c_a_prob": 1}}).unavailability[0] == pytest.approx(
        0.4
    )
    draws = reljax.run(study | {"sampling": {"count": 1024}})
    assert draws.p_1.quantile(0.95) / draws.p_1.median() == pytest.approx(3, rel=0.01)
    assert draws.p_1.mean() == pytest.approx(1e-3, rel=0.01)
    assert (draws.unavailability / draws.p_1).mean() == pytest.approx(0.4, rel=0.01)


@pytest.mark.parametrize("speed", [0, 1])
def test_a_test_that_falls_on_a_laws_own_time_has_not_happened(section, speed):
    own_time = tag("add", '<parameter name="age"/>', tag("mul", speed, TIME))
    law = tag("periodic-test", 0.5, 0.1, 0.1, own_time)
    text = model(A, define("parameter", "age", 0), a=law)
    ages, outputs = np.arange(1, 30) / 10, ["point_unavailability", "interval_unavailability"]
    found = system(system=section(text), outputs=outputs, age=ages, time=np.array([[0], [0.1]]))
    peak = -math.expm1(-0.05)
    np.testing.assert_allclose(found.point_unavailability, peak, rtol=1e-8)
    np.testing.assert_allclose(found.interval_unavailability[0], peak, rtol=1e-8)
    mean = 1 - peak / 0.05 if speed else peak
    np.testing.assert_allclose(found.interval_unavailability[1], mean, rtol=1e-8)


def test_the_case_that_is_not_chosen_may_have_no_value(section):
    rate, repair = '<parameter name="rate"/>', '<parameter name="repair"/>'
    chance = tag("ite", tag("gt", repair, 0), tag("div", rate, repair), tag("mul", 3, rate))
    text = model(A, define("parameter", "rate", 0.1), define("parameter", "repair", 0), a=chance)
    study = {"model": "system", "system": section(text), "outputs": ["unavailability"]}
    assert reljax.run(study).unavailability[0] == pytest.approx(0.3)
    asked = {"parameters": {"repair": [0, 2]}, "sensitivity": {"to": ["rate", "repair"]}}
    frame = reljax.run(study | asked)
    assert set(frame.status) == {"ok"}
    np.testing.assert_allclose(frame.filter(like="unavailability"), [[0.3, 1, 0], [0.05, 1, -1]])


FALLING = tag("sub", 1e-3, tag("mul", 1e-6, TIME))


@pytest.mark.parametrize(
    ("law", "at_500"),
    [
        (tag("exponential", FALLING, TIME), -math.expm1(-0.25)),
        (tag("GLM", 0, 1e-5, FALLING, TIME), -math.expm1(-0.255) / 51),
        (tag("GLM", 0, FALLING, 0.01, TIME), -math.expm1(-5.25) / 21),
        (tag("GLM", FALLING, 1e-3, 0, TIME), 1 - (1 - 5e-4) * math.exp(-0.5)),
    ],
)
def test_an_argument_that_falls_below_0_in_time_makes_the_row_invalid(section, law, at_500):
    outputs, times = ["point_unavailability", "point_availability"], [500, 1200, 2000, 30_000]
    study = {"model": "system", "system": section(model(A, a=law)), "outputs": outputs}
    frame = reljax.run(study | {"parameters": {"time": times}})
    assert list(frame.status) == ["ok", "invalid", "invalid", "invalid"]
    np.testing.assert_allclose(frame.loc[0, outputs].astype(float), [at_500, 1 - at_500], 1e-13)


def test_importance_with_a_house_event(section):
    house = '<house-event name="h"/>'
    top = tag("or", tag("and", house, A), tag("and", tag("not", house), B))
    text = model(top, define("house-event", "h", '<constant value="true"/>'), a=0.1, b=0.2)
    frame = reljax.run({"model": "system", "system": section(text), "importance": {}})
    found = frame[["birnbaum", "achievement_worth", "reduction_worth"]]
    np.testing.assert_allclose(found, [[1, 10, np.inf], [0, 1, 1]])


def test_a_repair_rate_of_0_has_its_gradient(section):
    law = tag("periodic-test", 1e-3, '<parameter name="mu"/>', 100, 100, TIME)
    text = model(A, define("parameter", "mu", 0), a=law)
    study = {"model": "system", "system": section(text), "outputs": ["point_unavailability"]}
    asked = {"parameters": {"time": 150}, "sensitivity": {"to": ["mu"], "kinds": ["gradient"]}}
    # What the test found is repaired at some time in the next 50, and then has to survive.
    slope = -math.expm1(-0.1) * math.expm1(-0.05) / 1e-3
    assert reljax.run(study | asked).gradient__point_unavailability__mu[0] == pytest.approx(slope)


def test_one_minus_an_exponential_keeps_the_digits_of_its_complement(section):
    text = model(A, a=tag("sub", 1, tag("exp", tag("mul", -0.5, TIME))))
    found = system(system=section(text), outputs=["point_availability"], time=100)
    np.testing.assert_allclose(found.point_availability, math.exp(-50), rtol=1e-12)


def test_a_file_may_call_the_mission_time_time(section):
    law = tag("exponential", 0.1, '<parameter name="time"/>')
    found = system(system=section(model(A, define("parameter", "time", TIME), a=law)), time=10)
    assert found.point_availability == pytest.approx(math.exp(-1))


def test_a_file_within_a_component_has_its_deviates_drawn(section):
    bins = tag("histogram", 0, tag("bin", 1, 0.1), tag("bin", 4, 0.5))
    text = model(tag("and", A, B), a=tag("uniform-deviate", 0.1, 0.3), b=bins)
    outer = {"top": "s", "components": {"s": {"model": "system", "system": section(text)}}}
    study = {"model": "system", "system": outer, "outputs": ["unavailability"]}
    assert reljax.run(study).unavailability[0] == pytest.approx(0.08)
    draws = reljax.run(study | {"sampling": {"count": 256}})
    assert draws.s_a_prob.std() == pytest.approx(0.2 / math.sqrt(12), rel=0.02)
    assert set((draws.unavailability / draws.s_a_prob).round(9)) == {0.1, 0.5}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (model(A, a=0.1)[:-5], "line 3: the XML is malformed"),
        ('<!DOCTYPE x [<!ENTITY e "0.1">]>' + model(A, a=0.1), "line 1: XML entities"),
        (
            '<!DOCTYPE x SYSTEM "x.dtd">' + model(A, a='<float value="0.1&e;"/>'),
            "line 3: XML entities",
        ),
        (
            model(A, define("event-tree", "e"), a=0.1),
            "line 3: <define-event-tree> is not supported",
        ),
        (model(B, a=0.1), "line 2: unknown event 'b'"),
        (model(A, a=1.5), "line 3: the probability of 'a' must be from 0 to 1"),
        (model(A, a='<float value="0,1"/>'), "line 3: '0,1' is not a number"),
        (model(A, a=tag("exponential", -1, TIME)), "failure rate of <exponential> .*line 3"),
        (model(A, a=tag("periodic-test", *[1] * 11)), "must hold 4 or 5 elements, not 11"),
        (model(tag("gate", name="top"), a=0.1), "line 2: these gates form a cycle"),
        (model(A, define("gate", "other", A), a=0.1), "several roots, top, other"),
        (model(A, define("gate", "a", B), a=0.1), "'a' is defined twice"),
        (
            model(A, **{"a": 0.1, "x-y": 0.1, "x.y": 0.1}),
            "'x-y' .* and .* 'x.y' .* both be named 'x_y'",
        ),
        (model(tag("atleast", A, min=2), a=0.1), "line 2: <atleast> has 1 parts"),
    ],
)
def test_a_bad_file_is_refused_with_its_line(section, text, message):
    with pytest.raises(reljax.StudyError, match=message):
        reljax.run({"model": "system", "system": section(text), "parameters": {"time": 1}})
