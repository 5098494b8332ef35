"""What is exported is promised for good, so a change here must be a deliberate one."""

import inspect
import pkgutil
import pydoc
import re

import pytest

import reljax

PUBLIC = {
    "reljax": "Outcome Output Parameter Status Study StudyError StudyWarning __version__ eval "
    "export fit inaccurate invalid model new plot run show",
    "reljax.laws": "Law law",
    "reljax.models": "age_replacement competing_failures critical_failure markov "
    "periodic_inspection spares switch_control system time_reserve voting_group",
}
ARGUMENTS = {
    "eval": "model outputs values",
    "export": "folder out overwrite",
    "fit": "records by law plot",
    "inaccurate": "cause",
    "invalid": "cause",
    "model": "parameters outputs options accuracy cost",
    "new": "model",
    "Outcome": "values flags",
    "Output": "name meaning by_default complement needs may_be_null",
    "Parameter": "name meaning range default example integer optional",
    "plot": "folder x y by where kind out",
    "run": "study out overwrite device scheduler plugins",
    "show": "folder",
}


@pytest.mark.parametrize("module", PUBLIC)
def test_the_exported_names(module):
    package = pkgutil.resolve_name(module)
    assert sorted(package.__all__) == PUBLIC[module].split()
    assert all(hasattr(package, name) for name in package.__all__)


def test_only_laws_and_models_are_public_packages():
    names = [module.name for module in pkgutil.iter_modules(reljax.__path__)]
    assert [name for name in names if not name.startswith("_")] == ["laws", "models"]


@pytest.mark.parametrize("name", ARGUMENTS)
def test_a_function_keeps_its_arguments(name):
    function = getattr(reljax, name)
    arguments = list(inspect.signature(function).parameters)
    assert arguments == ARGUMENTS[name].split()
    assert set(arguments) <= set(re.findall(r"\w+", function.__doc__))


@pytest.mark.parametrize("name", ["run", "eval", "new", "show", "plot", "export", "fit"])
def test_a_function_documents_each_argument_with_an_example(name):
    text = inspect.getdoc(getattr(reljax, name))
    assert re.findall(r"^    \**([a-z]+): ", text, re.MULTILINE) == ARGUMENTS[name].split()
    assert re.search(rf">>> .*reljax\.{name}\(", text)


def test_the_codes_of_the_statuses():
    names = "ok at_bound constant not_converged infeasible inaccurate invalid"
    assert [(status.value, status.name) for status in reljax.Status] == [*enumerate(names.split())]


@pytest.mark.parametrize("name", reljax.models.__all__)
def test_help_on_a_model_shows_its_declaration(name):
    model = getattr(reljax.models, name)
    variant, text = model.variant(model.example_options), pydoc.render_doc(model)
    for item in (*model.options, *variant.parameters, *variant.outputs):
        assert re.search(rf"{item.name}\b.*: {re.escape(item.meaning)}", text)


def test_a_models_signature_names_its_options_and_parameters():
    arguments = inspect.signature(reljax.models.voting_group).parameters
    assert {"channels", "required", "period", "outputs"} < arguments.keys()
    assert arguments["miss_prob"].default == 0
    assert arguments["hidden_rate"].default is inspect.Parameter.empty
    assert "chain" in inspect.signature(reljax.models.markov).parameters
