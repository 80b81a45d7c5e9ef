"""The interface of a sampler, and the one driver of its chains.

A sampler is a pytree of its tuning, with pure methods. Warm-up lives apart from it, and gives a new
sampler. The driver runs the chains in chunks, which the runner shows as progress and journals as
checkpoints, and runs them on until they have converged.
"""

import abc
import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from fanova_jax.compiling import lightly_optimised
from fanova_jax.effects.padding import grown
from fanova_jax.effects.parameters import Outputs
from fanova_jax.inference.options import Shortfall
from fanova_jax.inference.progress import LongFitNotice
from fanova_jax.inference.runner import Runner, repeat

MOST_DOUBLINGS = 3
# Running on stops once the chains need so many times what the remaining doublings could give.
HOPELESS = 3


class State(NamedTuple):
    """`position` is all that a chain is. The rest can be computed from it, and is −∞ until then."""

    position: Any
    log_density: Float[Array, ""]
    pieces: Any = None


class Info(NamedTuple):
    """What a step reports.

    Attributes:
        position: θ, unconstrained.
        stats: under ArviZ's names.
        failed: the share of its Metropolis proposals whose density could not be computed.
        accepted, proposed: of each of those, and last of the evaluation of a new state.
        outputs: what a fit keeps, if the step has it at hand.
        gradients: of the log density in θ and in z, for warm-up; NaN after a rejection.
        tries: what its Metropolis moves tried, for tuning.
    """

    position: Float[Any, "... entry"]
    stats: dict[str, Any]
    failed: Any = 0.0
    accepted: Any = None
    proposed: Any = None
    outputs: Outputs | None = None
    gradients: Any = None
    tries: Any = None


class Sampler(eqx.Module):
    """A Markov kernel. Its random numbers come apart from its use of them, so that a search for
    the mode can hand it moves of its own and share its compiled program."""

    @abc.abstractmethod
    def init(self, model: Any, position: Any) -> State: ...

    @abc.abstractmethod
    def noise(self, key: PRNGKeyArray) -> Any:
        """The random numbers of one step."""

    def noises(self, keys: UInt32[np.ndarray, "step 2"], count: int) -> Any:
        """Those of the first steps of a call, in NumPy."""
        return jax.tree.map(lambda rows: np.asarray(rows)[:count], _noises(self, keys))

    def moves(self, noise: Any) -> Any:
        """All that follows from the noise alone. The driver gives many steps' at once, in NumPy."""
        return noise

    def keeping(self, steps: slice) -> Self:
        """For a call of which only these steps' outputs are kept."""
        return self

    def trimmed(self, info: Info) -> Info:
        """Some steps' reports, without the room that they did not use."""
        return info

    @abc.abstractmethod
    def transition(self, model: Any, state: State, moves: Any) -> tuple[State, Info]: ...

    def step(self, model: Any, key: PRNGKeyArray, state: State) -> tuple[State, Info]:
        return self.transition(model, state, self.moves(self.noise(key)))


def advance(model: Any, shared: tuple[Sampler, Array], chain: tuple[Any, Any]) -> tuple[Any, Info]:
    """The position after so many steps, and each step's report."""
    (sampler, count), (position, moves) = shared, chain
    transition = functools.partial(sampler.transition, model)
    state, reports = repeat(transition, sampler.init(model, position), moves, count)
    return state.position, reports


def draw_moves(shared: tuple[Sampler, Array], chain: tuple[Any, Array]) -> tuple[Any, Any]:
    """The arguments of `advance`, from a position and the keys of the next steps."""
    (sampler, count), (position, keys) = shared, chain
    moves = sampler.moves(sampler.noises(np.asarray(keys), int(count)))
    return position, jax.tree.map(lambda rows: grown(rows, len(keys)), moves)


# Fully optimised, the generator takes up to five times as long to compile, and runs no faster.
@functools.partial(jax.jit, compiler_options=lightly_optimised())
def _noises(sampler: Sampler, keys: UInt32[Array, "step 2"]) -> Any:
    return jax.vmap(sampler.noise)(jax.random.wrap_key_data(keys, impl="threefry2x32"))


class Trace:
    """Keeps every `thinning`-th iteration of consecutive (chain, iteration, …) chunks."""

    def __init__(self, count: int, thinning: int) -> None:
        self.count, self.thinning = count, thinning
        self.kept: Any = None

    def add(self, chunk: slice, arrays: Any) -> None:
        chains = range(len(jax.tree.leaves(arrays)[0]))
        pickers = (operator.itemgetter((chain, self.wanted(chunk))) for chain in chains)
        self.store(chunk, [jax.tree.map(pick, arrays) for pick in pickers])

    def wanted(self, chunk: slice) -> slice:
        return slice((-chunk.start - 1) % self.thinning, chunk.stop - chunk.start, self.thinning)

    def store(self, chunk: slice, chains: list[Any]) -> None:
        """Each chain's wanted iterations."""
        if self.kept is None:
            lead = len(chains), self.count
            self.kept = jax.tree.map(lambda a: np.empty(lead + a.shape[1:], a.dtype), chains[0])
        place = slice(chunk.start // self.thinning, chunk.stop // self.thinning)
        for store, *arrays in zip(*map(jax.tree.leaves, (self.kept, *chains)), strict=True):
            for chain, array in enumerate(arrays):
                store[chain, place] = array


class Chains:
    """A call of the compiled program has room for `length` steps, and takes up to `per_call`.

    Attributes:
        finish: from one chain's outputs as the program gives them to those that a fit keeps.
    """

    def __init__(
        self, runner: Runner, sampler: Sampler, positions: list[Any], length: int, per_call: int = 0
    ) -> None:
        self.runner, self.sampler, self.positions = runner, sampler, positions
        self.length, self.per_call, self.steps = length, min(per_call or length, length), 0
        self.keys = [r.integers(0, 2**32, 2, np.uint32) for r in runner.options.generators(0)]
        self.divergences, self.failed = 0, 0.0
        self.notice = LongFitNotice(runner.options.forecast if runner.options.progress else None)
        self.finish: Callable[[Any], Outputs] = lambda outputs: outputs

    def warm(self) -> None:
        """Compile meanwhile."""
        self.runner.warm(advance, (self.sampler, np.asarray(0)), self._arguments()[0], draw_moves)

    def run(self, count: int, label: str, thinning: int = 1, outputs: bool = True) -> Info:
        """Continue the chains. The report's arrays start with (chain, count)."""
        trace = Trace(count, thinning)

        def kept(wanted: slice, info: Info) -> Info:
            info = self.sampler.trimmed(jax.tree.map(operator.itemgetter(wanted), info))
            return info._replace(outputs=self.finish(info.outputs) if outputs else None)

        for chunk in self.runner.chunks(label, count * thinning, self.per_call):
            steps, wanted = chunk.stop - chunk.start, trace.wanted(chunk)
            shared = self.sampler.keeping(wanted if outputs else slice(0)), np.asarray(steps)
            with self.notice.timing(self.steps, steps):
                results = self.runner.each(advance, shared, self._arguments(), draw_moves)
            self.positions, reports = [r[0] for r in results], [r[1] for r in results]
            self.steps += steps
            self.divergences += int(np.sum([r.stats.get("diverging", 0) for r in reports]))
            self.failed += np.mean([r.failed.sum() for r in reports])
            trace.store(chunk, self.runner.on_all_cores(functools.partial(kept, wanted), reports))
        return trace.kept

    def sample(
        self,
        draws: int,
        thinning: int,
        shortfall: Shortfall,
        retune: Callable[[Any, Info], Sampler] | None = None,
    ) -> tuple[Info, int, list[str]]:
        """The kept draws, how many steps lie between two, and doubts.

        While they have not converged the run is doubled, and every other draw is dropped. Before
        each doubling `retune` may learn from the draws so far; the chain stays exact.
        """

        def merge(old: np.ndarray, new: np.ndarray) -> np.ndarray:
            old[:, : -new.shape[1]] = old[:, (draws - 1) % 2 :: 2]
            old[:, -new.shape[1] :] = new
            return old

        self.divergences, self.failed, first = 0, 0.0, self.steps
        kept, doubts = self.run(draws, "Sampling", thinning), []
        for turn in range(1, MOST_DOUBLINGS + 1):
            if shortfall is None or (needed := shortfall(kept.outputs or kept.position)) < 1:
                break
            # The first doubling is always tried, since retuning can change everything.
            if turn > 1 and needed > HOPELESS * 2 ** (MOST_DOUBLINGS + 1 - turn):
                doubts.append(_stopped(thinning * draws, needed))
                break
            self.sampler = retune(self.sampler, kept) if retune else self.sampler
            thinning *= 2
            label = f"Not converged, so running on (round {turn} of at most {MOST_DOUBLINGS})"
            more = self.run(draws // 2, label, thinning)
            # The earlier tries have served, and were another sampler's.
            both = (each._replace(tries=None) for each in (kept, more))
            kept = jax.tree.map(merge, *both)._replace(tries=more.tries)
        return kept, thinning, [*doubts, *self._doubts(kept, self.failed / (self.steps - first))]

    def _arguments(self) -> list[Any]:
        steps = np.outer(self.steps + np.arange(self.length), [0, 1]).astype(np.uint32)
        return [(at, key[None] + steps) for at, key in zip(self.positions, self.keys, strict=True)]

    def _doubts(self, kept: Info, failed: float) -> Iterator[str]:
        # A proposal with no computable density is rejected, which is harmless only if it is rare.
        if failed > 0.02:
            yield (
                f"The density could not be computed in float64 precision at {failed:.0%} of the "
                "proposals, so part of the posterior is cut off. Add White() to the residual's "
                "kernel, use a rougher kernel, or keep the priors of noise and length away from 0 "
                "and infinity."
            )
        if self.divergences and not kept.stats["diverging"].any():
            yield (
                f"{self.divergences} transitions between the kept draws diverged. Fit again with a "
                "longer warmup, or narrower priors."
            )


def _stopped(steps: int, needed: float) -> str:
    length = f"some {float(f'{needed:.1g}'):,.0f} times" if needed < 1000 else "over 1,000 times"
    return (
        f"Running on was stopped after {steps:,} steps, since the chains would need {length} as "
        "many. What helps is a term less, or narrower priors for the parameters that mix worst in "
        "fit.diagnostics()."
    )
