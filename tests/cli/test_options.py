import inspect
import shlex

import pytest

import fanova_jax as fj
from fanova_jax.cli.arguments import make_parser
from fanova_jax.cli.options import READING, SAMPLING, family, fit_keywords, given, model_keywords
from fanova_jax.kernels import (
    AR1,
    Circle,
    Independent,
    Matern,
    Reference,
    Separable,
    Sphere,
    SquaredExponential,
    Wendland,
)


def parsed(flags):
    return make_parser().parse_args(["fit", "file.csv", "y ~ a", "--out", "o", *shlex.split(flags)])


def keywords(flags):
    return model_keywords(parsed(flags), ["t", "lon", "lat", "depth, m"])


@pytest.mark.parametrize(
    ("flags", "kernel"),
    [
        ("--over t", None),
        ("--over t --kernel matern", None),
        ("--over t --period 12 --nu 2", Matern(nu=2.0, distance=Circle(12))),
        ("--over t --period 12", Circle(12)),
        ("--over t --nu free", Matern(nu=None)),
        ("--over t --kernel squared-exponential", SquaredExponential()),
        ("--over lon lat --sphere --kernel wendland", Wendland(distance=Sphere())),
        ("--over lon,lat --separable", Separable(Matern(), Matern())),
        ("--over lat --over t --period t=24", Separable(Matern(), Matern(distance=Circle(24)))),
    ],
)
def test_flags_choose_the_kernel(flags, kernel):
    assert keywords(flags)["kernel"] == kernel


def test_flags_choose_the_terms_and_the_solver():
    flags = (
        "--over 'depth, m' --unit plot,year --reference dose=0 pH==7 --random subject --ar1 year "
        "--trend '1 + year' --offset base --smooth z --neighbours 30"
    )
    assert keywords(flags) == {
        "over": ["depth, m"],
        "unit": ["plot", "year"],
        "kernel": None,
        "levels": {"dose": Reference("0"), "pH": Reference("=7"), "subject": Independent()},
        "replicates": AR1("year"),
        "solver": fj.Vecchia(neighbours=30),
        "trend": "1 + year",
        "offset": "base",
        "smooth": "z",
    }


def test_trials_are_a_column_or_a_number_and_need_a_binomial():
    assert family(parsed("--over t --family poisson"), []) == "poisson"
    assert family(parsed("--over t --family binomial --trials n"), ["n"]) == fj.Binomial(trials="n")
    assert family(parsed("--over t --family binomial --trials 9"), ["n"]) == fj.Binomial(trials=9)
    assert family(parsed("--over t --family betabinomial --trials 9"), []) == fj.BetaBinomial(9)
    with pytest.raises(fj.InputError, match="--family binomial"):
        family(parsed("--over t --trials n"), ["n"])


def test_what_is_not_given_keeps_the_librarys_default():
    assert fit_keywords(parsed("--over t")) == {"seed": 0, "progress": True}
    options = parsed("--over t -q --seed 3 --chains 2 --draws 50 --warmup 0 --method nuts")
    expected = {"seed": 3, "chains": 2, "draws": 50, "warmup": 0, "method": "nuts"}
    assert fit_keywords(options) == expected | {"progress": False}


def test_every_option_of_read_table_and_of_fit_has_a_flag():
    assert set(SAMPLING) == set(inspect.signature(fj.Anova.fit).parameters) - {"self", "progress"}
    assert set(READING) == set(inspect.signature(fj.read_table).parameters) - {"source"}
    options = parsed("--over t --sep tab --no-dayfirst --wide t y")
    assert given(options, *READING) == {"sep": "\t", "dayfirst": False, "wide": ["t", "y"]}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--over t --sphere", "two columns"),
        ("--over lon lat --sphere --separable", "Leave out"),
        ("--over lon lat --period 360", "which axis"),
        ("--over t --period hour=24", "names 'hour'"),
        ("--over t --kernel wendland --nu 2", "no order"),
        ("--over t --solver exact --neighbours 5", "no neighbours"),
        ("--over t --random a --reference a=1", "'a' twice"),
    ],
)
def test_flags_that_contradict_each_other_are_refused(flags, message):
    with pytest.raises(fj.InputError, match=message):
        keywords(flags)


@pytest.mark.parametrize("flag", ["--nu 0", "--period nan", "--chains 0", "--reference dose"])
def test_a_bad_value_names_its_flag(flag, capsys):
    with pytest.raises(SystemExit) as stop:
        parsed(f"--over t {flag}")
    assert stop.value.code == 2
    assert f"argument {flag.split()[0]}: give" in capsys.readouterr().err
