"""The posterior over partitions of many centres, by parallel Markov chains."""

import numpy as np

from cearegress._arrays import Array
from cearegress.models.multicentre.evidence import (
    Evidence,
    about_the_mean,
    applied,
    identity,
    log_integral,
    normal_draws,
    product,
)
from cearegress.models.multicentre.partitions import (
    draw_hierarchical,
    log_size_patterns,
    renumbered,
)
from cearegress.models.multicentre.pooling import Structures

CHAINS = 25
_WARM_UP = 150


class _Chains:
    """Each sweep moves every centre in turn, then the spread, with clusters integrated out."""

    def __init__(
        self, evidence: Evidence, hierarchical: bool, generator: np.random.Generator
    ) -> None:
        self._evidence, self._hierarchical, self._generator = evidence, hierarchical, generator
        self._count = count = evidence.score.shape[1]
        # Starts range from one cluster to many, so that R-hat can see a failure to mix.
        most = np.linspace(1, count, CHAINS).round().astype(int)
        self.labels = generator.integers(most[:, None], size=(CHAINS, count))
        self.spread = self._from_prior()

    def _from_prior(self) -> Array:
        sds = np.abs(self._generator.standard_normal((2, CHAINS)))
        return np.vstack([sds, self._generator.uniform(-1, 1, CHAINS)])

    def _members(self, spare: int) -> Array:
        self.labels = renumbered(self.labels)
        slots = min(self.labels.max() + 1 + spare, self._count)
        return (self.labels[:, None, :] == np.arange(slots)[:, None]).astype(float)

    def jump(self, proposal: Array) -> None:
        """Try whole partitions from the prior. Single moves change their number only slowly."""
        both = np.stack([self.labels, proposal])
        members = both[:, :, None, :] == np.arange(both.max() + 1)[:, None]
        root = self._evidence.root(self.spread[:, None, :, None])
        terms = about_the_mean(*self._evidence.clusters(members.astype(float)), root)
        factor, *of_mean = (term.sum(axis=-1) for term in terms)
        current, proposed = factor + log_integral(*of_mean)
        accepted = proposed + self._generator.exponential(size=CHAINS) > current
        self.labels = np.where(accepted[:, None], proposal, self.labels)

    def move_spread(self) -> Array:
        """Metropolis steps with the mean integrated out too; then a draw of that mean."""
        generator, clusters = self._generator, self._evidence.clusters(self._members(0))

        def marginal(spread: Array) -> tuple[Array, list[Array]]:
            terms = about_the_mean(*clusters, self._evidence.root(spread[..., None]))
            factor, *of_mean = (term.sum(axis=-1) for term in terms)
            return factor + log_integral(*of_mean), of_mean

        height = marginal(self.spread)[0]
        for step in (0.0, 0.6, 0.2):
            proposal, prior_ratio = self._from_prior(), np.zeros(CHAINS)
            if step:
                noise = step * generator.standard_normal((3, CHAINS))
                rho = 1 - np.abs((self.spread[2] + noise[2] + 1) % 4 - 2)  # reflected at -1 and 1
                proposal = np.vstack([self.spread[:2] * np.exp(noise[:2]), rho])
                prior_ratio = (noise[:2] + (self.spread[:2] ** 2 - proposal[:2] ** 2) / 2).sum(
                    axis=0
                )
            new_height = marginal(proposal)[0]
            accepted = new_height + prior_ratio + generator.exponential(size=CHAINS) > height
            self.spread = np.where(accepted, proposal, self.spread)
            height = np.where(accepted, new_height, height)
        precision, score = marginal(self.spread)[1]
        return normal_draws(precision, score, generator)

    def move_centres(self, mean: Array) -> None:
        """Draw each centre's cluster given the others', in units that make the spread one."""
        evidence, chain = self._evidence, np.arange(CHAINS)
        root = evidence.root(self.spread[..., None])
        turned, given = root.swapaxes(0, 1), evidence.precision[:, :, None]
        precision = product(product(turned, given), root)
        score = applied(turned, evidence.score[:, None] - applied(given, mean[..., None]))
        members = self._members(self._count)
        sizes = members.sum(axis=2).astype(int)
        joint = np.einsum("ijcn,ckn->ijck", precision, members, optimize=True) + identity(precision)
        total = np.einsum("icn,ckn->ick", score, members, optimize=True)
        heights, used = log_integral(joint, total), int(self.labels.max()) + 1
        noise = self._generator.gumbel(size=(self._count, *sizes.shape))
        for centre in range(self._count):
            own, pull, slot = precision[..., centre], score[..., centre], self.labels[:, centre]
            joint[:, :, chain, slot] -= own
            total[:, chain, slot] -= pull
            sizes[chain, slot] -= 1
            heights[chain, slot] = log_integral(joint[:, :, chain, slot], total[:, chain, slot])
            part = slice(0, used + 1)
            joined = log_integral(
                joint[..., part] + own[..., None], total[..., part] + pull[..., None]
            )
            odds = joined - heights[:, part] + self._log_prior_odds(sizes[:, part])
            slot = (odds + noise[centre, :, part]).argmax(axis=1)
            joint[:, :, chain, slot] += own
            total[:, chain, slot] += pull
            sizes[chain, slot] += 1
            heights[chain, slot], self.labels[:, centre] = joined[chain, slot], slot
            used = max(used, int(slot.max()) + 1)

    def _log_prior_odds(self, sizes: Array) -> Array:
        """For joining each cluster; the first empty slot stands for a new one."""
        chain, empty = np.arange(CHAINS), sizes == 0
        odds, opening = np.zeros(sizes.shape), np.zeros(CHAINS)
        if self._hierarchical:
            cells = sizes + (self._count + 1) * chain[:, None]
            repeats = np.bincount(cells.ravel(), minlength=CHAINS * (self._count + 1))
            odds = np.log((sizes + 1) * (repeats[cells + 1] + 1) / repeats[cells])
            clusters, patterns = (~empty).sum(axis=1), log_size_patterns(self._count)
            opening = (
                np.log(repeats[1 :: self._count + 1] + 1)
                + patterns[clusters]
                - patterns[clusters + 1]
            )
        odds[empty] = -np.inf
        odds[chain, empty.argmax(axis=1)] = opening
        return odds


def sample_structures(
    evidence: Evidence, hierarchical: bool, draws: int, generator: np.random.Generator
) -> Structures:
    """Draws of the partition and the spread, chain after chain."""
    chains, labels, spreads = _Chains(evidence, hierarchical, generator), [], []
    mean = chains.move_spread()
    sweeps, count = _WARM_UP - (-draws // CHAINS), evidence.score.shape[1]
    proposals = draw_hierarchical(count, sweeps * CHAINS, generator).reshape(sweeps, CHAINS, count)
    for sweep in range(sweeps):
        chains.move_centres(mean)
        if hierarchical:
            chains.jump(proposals[sweep])
        mean = chains.move_spread()
        if sweep >= _WARM_UP:
            labels.append(chains.labels.copy())
            spreads.append(chains.spread.T)
    sampled, spread = (
        np.concatenate(np.swapaxes(item, 0, 1))[:draws] for item in (labels, spreads)
    )
    partitions, counts = np.unique(sampled, axis=0, return_counts=True)
    return Structures(sampled, spread.T, partitions, counts / draws)
