import os
import signal
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import fanova_jax as fj
from fanova_jax.batch.jobs import Job, file_stems
from fanova_jax.batch.workers import LocalWorkers
from fanova_jax.cli import main
from fanova_jax.display.report import page as report
from fanova_jax.inference.options import Options
from fanova_jax.kernels import Matern
from fanova_jax.machine import usable_cores
from tests.tiny import SETTINGS, all_draws, tiny_model, tiny_table

pytestmark = pytest.mark.filterwarnings("ignore:.*(not be trusted|Do not trust)")


class Counting(ThreadPoolExecutor):
    jobs = 0

    def submit(self, *arguments):
        self.jobs += 1
        return super().submit(*arguments)


@pytest.fixture
def threads():
    with Counting(1) as executor:
        yield executor


@pytest.fixture(scope="module")
def models():
    return [tiny_model(seed) for seed in range(4)]


@pytest.fixture(scope="module")
def serial(models):
    return [all_draws(model.fit(seed=seed, **SETTINGS)) for seed, model in enumerate(models)]


def test_a_rerun_fits_only_what_is_missing(models, serial, threads, tmp_path):
    named = dict(zip(["plain", "../up", "<script>", ("a", 1)], models, strict=True))
    options = {"out": tmp_path / "out", "seed": range(4), "checkpoint": tmp_path / "steps"}
    with pytest.warns(fj.FanovaWarning, match="4 of 4 fits should not be trusted"):
        fits = fj.fit_many(named, threads, **options, **SETTINGS)
    assert list(fits) == list(named) and fits["plain"].model is models[0]
    assert [path.parent.name for path in tmp_path.rglob("*.*")] == ["out"] * 4
    np.testing.assert_array_equal(all_draws(fj.load(tmp_path / "out/plain.nc")), serial[0])
    (tmp_path / "out/plain.nc").unlink()
    again = fj.fit_many(named, threads, **options, **SETTINGS)
    assert threads.jobs == 5
    for results in (fits, again):
        np.testing.assert_array_equal(list(map(all_draws, results.values())), serial)


def test_a_result_of_other_data_or_settings_stops_the_batch(models, threads, tmp_path):
    fj.fit_many(models[:1], threads, out=tmp_path, **SETTINGS)
    for others, more in [(models[1:], {}), (models, {"seed": 5}), (models, {"draws": 24})]:
        with pytest.raises(fj.InputError, match="0.nc is the result of other data"):
            fj.fit_many(others, threads, out=tmp_path, **SETTINGS | more)
    assert threads.jobs == 1


def test_a_job_is_known_by_its_priors_and_its_summary_but_not_by_where_it_runs(models):
    priors = [dist.HalfNormal(1.0), dist.HalfNormal(2.0), dist.HalfCauchy(1.0)]
    jobs = [Job(tiny_model(kernel=Matern(scale=prior)), Options()) for prior in priors]
    summaries = [None, all_draws, tiny_table, partial(all_draws, 1), partial(all_draws, 2)]
    summaries += [(lambda name: lambda fit: fit.effect(name))(term) for term in "ab"]
    summaries += [lambda fit: fit.table(), lambda fit: fit.diagnostics()]
    jobs += [Job(models[0], Options(), summarise) for summarise in summaries]
    assert len({job.identity for job in jobs}) == len(jobs)
    assert Job(tiny_model(), Options(device="gpu", progress=False)).identity == jobs[3].identity


def test_summaries_are_kept_and_a_failure_takes_its_fits_place(models, threads, tmp_path):
    def summarise(fit):
        return {"table": fit.table(), "share": 1 / fit.draws.run["seed"]}

    for jobs in (3, 4):
        with pytest.warns(fj.FanovaWarning, match="1 of 3 fits failed: 1. Of 1: ZeroDivisionError"):
            first, failed, last = fj.fit_many(
                models[:3], threads, out=tmp_path, summarise=summarise, seed=[1, 0, 4], **SETTINGS
            )
        assert threads.jobs == jobs and isinstance(failed, ZeroDivisionError)
        assert (first["share"], last["share"]) == (1, 0.25)
    pd.testing.assert_frame_equal(first["table"], models[0].fit(seed=1, **SETTINGS).table())
    with pytest.warns(fj.FanovaWarning, match="odd.npz was not written"):
        odd = fj.fit_many({"odd": models[0]}, threads, out=tmp_path, summarise=type, **SETTINGS)
    assert odd == {"odd": fj.Fit}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seed": [1, 2]}, "2 seeds for 4 models"),
        ({"seed": {0: 1}}, "no entry for 1, 2, 3"),
        ({"chain": 2}, "argument 'chain'"),
        ({"draws": 0}, "draws must be"),
        ({"executor": "many"}, "executor must be"),
        ({"device": "abacus"}, "no device"),
        ({"summarise": "table"}, "must be a function"),
        ({"out": __file__}, "Cannot write"),
        ({"models": ["y ~ g"]}, "is a str, not a model"),
    ],
)
def test_bad_arguments_are_refused_before_any_fit(options, message, models):
    with pytest.raises(fj.InputError, match=message):
        fj.fit_many(**{"models": models} | options)


def test_any_names_become_distinct_plain_file_names():
    names = ["ok-1.5", "a/b", "a-b", "..", "", "A", "a", 1, "1", "NUL", "x" * 300, "=1+1", "$x^$"]
    stems = file_stems(names)
    assert (stems["ok-1.5"], stems["a-b"]) == ("ok-1.5", "a-b") and stems["NUL"] != "NUL"
    assert len({stem.lower() for stem in stems.values()}) == len(names)
    for stem in stems.values():
        assert len(stem) < 60 and stem[0].isalnum() and not set(stem) & set("/\\=$^+<> ")


@pytest.mark.slow
def test_a_killed_local_worker_costs_one_fit_and_the_next_is_reused(models, serial):
    def summarise(fit):
        if fit.draws.run["seed"] == 0:
            os.kill(os.getpid(), signal.SIGKILL)
        return os.getpid(), all_draws(fit)

    with pytest.warns(fj.FanovaWarning, match="1 of 4 fits failed.*worker process ended"):
        killed, *rest = fj.fit_many(models, 1, summarise=summarise, seed=range(4), **SETTINGS)
    processes, draws = zip(*rest, strict=True)
    assert isinstance(killed, BrokenExecutor) and len({*processes, os.getpid()}) == 2
    np.testing.assert_array_equal(draws, serial[1:])


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="cannot hold processes to cores")
def test_local_workers_share_out_the_cores():
    def cores():
        import time

        time.sleep(0.2)
        return os.sched_getaffinity(0)

    with LocalWorkers(2) as workers:
        first, second = (f.result() for f in [workers.submit(cores), workers.submit(cores)])
    assert first | second == set(usable_cores()) and (not first & second or len(usable_cores()) < 2)


def test_a_worker_keeps_its_programs_while_it_grows_by_half_a_gigabyte():
    def grown(size):
        import sys
        import time

        sys.ballast = b"x" * size
        time.sleep(1.1 * (size > 0))  # its memory is looked at once a second
        return os.getpid()

    with LocalWorkers(1) as workers:
        assert len({workers.submit(grown, size).result() for size in (0, 500_000_000, 0)}) == 1


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_serial_draws(
    models, serial, tmp_path, monkeypatch
):
    distributed = pytest.importorskip("distributed")
    marker = tmp_path / "killed"

    def summarise(fit):
        if fit.draws.run["seed"] == 1 and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return all_draws(fit)

    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            local_directory=str(tmp_path),
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        draws = fj.fit_many(models, client, summarise=summarise, seed=range(4), **SETTINGS)
        assert marker.exists()
        np.testing.assert_array_equal(draws, serial)

        monkeypatch.setattr(report, "standard_sections", lambda fit: {})
        tiny_table().to_csv(tmp_path / "data.csv", index=False)
        (tmp_path / "list.toml").write_text(
            'fit = [{file="data.csv", formula="y ~ g", over="t", unit="plot"}]\n'
            "chains = 3\ndraws = 20\nwarmup = 20"
        )
        address = cluster.scheduler_address
        assert main(["batch", str(tmp_path / "list.toml"), "--scheduler", address]) == 0
    np.testing.assert_array_equal(all_draws(fj.load(tmp_path / "list/data/fit.nc")), serial[0])
