"""The tools that people would otherwise use, each given the library's model and priors."""

from benchmarks.worker import Contestant

_JAX = ("numpyro", "jax")
PEERS = {
    "stan": Contestant("Stan", "benchmarks.peers.stan", ("pystan", "httpstan"), "stan"),
    "pymc": Contestant(
        "PyMC with nutpie", "benchmarks.peers.pymc", ("pymc", "nutpie", "numba"), "pymc nutpie"
    ),
    "numpyro": Contestant("plain NumPyro", "benchmarks.peers.dense", _JAX, "numpyro"),
    "hsgp": Contestant("NumPyro with its HSGP", "benchmarks.peers.hsgp", _JAX, "numpyro"),
    "fft": Contestant("NumPyro on FFT fields", "benchmarks.peers.fft", _JAX, "numpyro"),
    "gibbs": Contestant(
        "Kaufman and Sain's Gibbs sampler", "benchmarks.peers.gibbs", ("numpy", "scipy"), "scipy"
    ),
}
