"""Splits and merges, for components of any kind.

The slots pair off at random. In each pair the heavier is the *host*, and the lighter *guest* is
offered another position and another share of the pair's mass. To trade a heavy guest for a light
one is a merge, and the reverse is a split. Which of the two a row belongs to is summed out.

The host has to make room, and at a thousand rows that takes it many of its widths away. So the
old guest fades out and the new one in, while the host follows along a Hamiltonian path. If that is
gradual the host gains little energy, and the trade is judged on its merits. The path can be
retraced and keeps volume, so the move is exact (Nilmeier, Crooks, Minh and Chodera 2011).

Arrays with an entry for each slot speak here of the pair that the slot hosts.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...numerics import variates
from ...numerics.matrices import lower_inverse
from ...numerics.moves import either
from ...numerics.points import choose, group_sums
from ...numerics.special import log_add, log_shares, log_sum, safe_exp
from .conditional import Conditional, counts_of, weighed_counts
from .metric import Firsts, Metric
from .observed import of_own_slot
from .paths import follow, spread, steps_for
from .sweep import Slots, is_sound, weigh

# The host's steps have a random length in this range of its widths.
LENGTHS = (1.0, 3.0)
# Slots meet at so many rows. One joins with a chance of JOINING times the root of its weight, and
# about LIGHT_JOINERS of the light ones join, to be split into.
ANCHORS, JOINING, LIGHT_JOINERS = 4, 3.0, 4.0
LOG_HALF = math.log(0.5)
# A log density is at least this, so that the difference of two is a number.
FLOOR = -1e30


class _Marks(NamedTuple):
    """A way to pair slots that overlap, of which a random choice would take few.

    A slot joins with a chance that grows with its weight, and then goes to one of a few random
    rows by its density there. Each mark's chance depends on its own slot alone, so a trade only
    has to count it as one more factor of that slot's density.
    """

    anchors: Array
    log_total: Array

    def log_chances(self, log_masses: Array, logs: Array) -> tuple[Array, Array]:
        """The log chance that each slot joins an anchor, and that of each anchor, by anchor and
        slot."""
        joins = JOINING * jnp.exp((log_masses - self.log_total) / 2)
        joins = jnp.clip(joins, min(LIGHT_JOINERS / len(log_masses), 1.0), 1)
        return jnp.log(joins), jax.nn.log_softmax(jnp.maximum(logs[self.anchors], FLOOR), axis=0)

    def draw(self, uniforms: Array, log_masses: Array, logs: Array) -> Array:
        """Each slot's anchor, or -1. The smallest mass must not move, so it never joins."""
        log_joins, log_anchors = self.log_chances(log_masses, logs)
        joins = (jnp.log(uniforms[0]) < log_joins) & (log_masses > jnp.min(log_masses))
        return jnp.where(joins, choose(log_anchors, uniforms[1]), -1)

    def log_chance(self, marks: Array, log_masses: Array, logs: Array) -> Array:
        log_joins, log_anchors = self.log_chances(log_masses, logs)
        return log_joins + log_anchors[marks, jnp.arange(len(marks))]


class _Pairs(NamedTuple):
    """The slots in pairs, each of a host and a guest. `hosts` and `guests` have the two slots of
    each row's pair."""

    partners: Array
    is_host: Array
    hosts: Array
    guests: Array

    @staticmethod
    def of(marks: Array, turns: Array, log_masses: Array, labels: Array) -> "_Pairs":
        """Pair off the slots that share a mark, in the order of their turns. Any other is its own
        partner."""
        level = len(turns)
        slots = jnp.arange(level, dtype=labels.dtype)
        alike = (marks == marks[:, None]) & (marks >= 0)
        turns = jnp.argsort(turns)  # whole numbers, with no ties
        ranks = jnp.sum(alike & (turns < turns[:, None]), axis=1)
        matches = alike & (ranks == ranks[:, None] ^ 1)
        partners = jnp.where(matches.any(1), jnp.argmax(matches, axis=1), slots).astype(slots.dtype)
        is_host = log_masses > log_masses[partners]
        host_of = jnp.where(is_host[partners], partners, slots)
        hosts = host_of.at[labels].get(mode="fill", fill_value=level)
        return _Pairs(
            partners, is_host, hosts, partners.at[hosts].get(mode="fill", fill_value=level)
        )

    def by_row(self, x: Array) -> Array:
        return x.at[self.hosts].get(mode="clip")

    def placed(self, chosen: Array, of_hosts: Array, of_guests: Array, others: Array) -> Array:
        """An array by slot, with the values of the chosen pairs in place of `others`."""
        unless_host = either(chosen[self.partners], of_guests[self.partners], others)
        return either(chosen, of_hosts, unless_host)


class _Guest(NamedTuple):
    """The second slot of a pair: its position, and the log of its share of the pair's mass."""

    positions: Array
    log_shares: Array

    def log_host_shares(self) -> Array:
        return jnp.log1p(-jnp.exp(self.log_shares))


class _Offers(NamedTuple):
    """The law of a new guest. Half come from the prior, with a log share that is uniform down to
    `lowest`. The others have a uniform share, and lie about one row's width from the host, by
    Student's law with two degrees of freedom."""

    lowest: Array
    row_widths: Array

    def draw(self, uniforms: Array, hosts: Array, from_prior: Array) -> _Guest:
        kinds, places, scales = uniforms[:, :3].T
        steps = variates.normal_from(uniforms[:, 3:]) / jnp.sqrt(-jnp.log(scales))[:, None]
        near = _Guest(hosts + spread(self.row_widths, steps), LOG_HALF + jnp.log(places))
        far = _Guest(from_prior, self.lowest + places * (LOG_HALF - self.lowest))
        return either(kinds < 0.5, near, far)

    def log_density(self, guest: _Guest, hosts: Array, log_prior: Array) -> Array:
        """The log density of a guest's position and log share, without the factor of one half."""
        size = hosts.shape[1]
        steps = spread(lower_inverse(self.row_widths), guest.positions - hosts)
        constant = math.lgamma(1 + size / 2) - size / 2 * math.log(2 * math.pi)
        near = constant - jnp.sum(jnp.log(jnp.diagonal(self.row_widths, axis1=1, axis2=2)), axis=1)
        near -= (1 + size / 2) * jnp.log1p(jnp.sum(steps**2, axis=1) / 2)
        far = log_prior - jnp.log(LOG_HALF - self.lowest)
        return jnp.logaddexp(near + guest.log_shares - LOG_HALF, far)


class _Side(NamedTuple):
    """One end of a trade: the guest, each row's log term in it, and its log prior."""

    guest: _Guest
    terms: Array
    log_priors: Array
    logs: Array

    @staticmethod
    def of(pairs: _Pairs, guest: _Guest, logs: Array, log_priors: Array) -> "_Side":
        terms = pairs.by_row(guest.log_shares) + of_own_slot(logs, pairs.guests)
        return _Side(guest, jnp.maximum(terms, FLOOR), log_priors[pairs.partners], logs)


def _fading(pairs: _Pairs, old: _Side, new: _Side) -> Callable[[Array, Array], Array]:
    """The chance that a row is its host's, on the way from one guest to the other."""
    peaks = jnp.maximum(old.terms, new.terms)
    terms = jnp.exp(old.terms - peaks), jnp.exp(new.terms - peaks)
    shares = [pairs.by_row(jnp.exp(side.guest.log_shares)) for side in (old, new)]

    def chances(own: Array, time: Array) -> Array:
        # The fading starts and ends at rest, so that it does not shake the host.
        part = jnp.clip(time - jnp.sin(2 * math.pi * time) / (2 * math.pi), 0, 1)
        host = 1 - (1 - part) * shares[0] - part * shares[1]
        guests = (1 - part) * terms[0] + part * terms[1]
        return host / (host + guests * safe_exp(peaks - own))

    return chances


def _raising(slots: Slots) -> Array:
    """How much the raising of compensated masses adds to the log likelihood of the labels."""
    weighed = slots.weighed
    counts = counts_of(slots.labels, len(slots.positions))
    return weighed_counts(counts, weighed.logits - log_shares(weighed.log_masses))


def trade_guests(key: Array, model: Conditional, metric: Metric, now: Slots, drawn: Array) -> Slots:
    """Propose one split or merge in each pair of slots. `drawn` is a draw of positions from the
    prior."""
    slot_key, anchor_key, metric_key, label_key = variates.split(key, 4)
    positions, log_masses = now.positions, now.weighed.log_masses
    level, size = positions.shape
    uniforms = variates.uniform(slot_key, (level, 9 + 2 * size))
    for_marks = uniforms[:, :2].T
    (turns, lengths, coins, last_coins) = uniforms[:, 2:6].T
    uniforms = uniforms[:, 6:]
    logs, log_priors = model.terms(positions)
    marking = _Marks(variates.index(anchor_key, len(logs), (ANCHORS,)) - 1, log_sum(log_masses))
    marks = marking.draw(for_marks, log_masses, logs)
    pairs = _Pairs.of(marks, turns, log_masses, now.labels)
    totals = jnp.logaddexp(log_masses, log_masses[pairs.partners])
    counts = jnp.stack([counts_of(pairs.hosts, level), jnp.ones(level)])
    widths, row_widths = metric.widths(
        Firsts.of(metric_key, metric, pairs.hosts).information, counts
    )
    offers = _Offers(jnp.min(log_masses) - totals, row_widths)

    guest = _Guest(positions[pairs.partners], log_masses[pairs.partners] - totals)
    old = _Side.of(pairs, guest, logs, log_priors)
    guest = offers.draw(uniforms[:, size:], positions, drawn[pairs.partners])
    offered = pairs.placed(pairs.is_host, positions, guest.positions, positions)
    offered_terms = model.terms(offered)
    new = _Side.of(pairs, guest, *offered_terms)

    strides = (LENGTHS[0] + lengths * (LENGTHS[1] - LENGTHS[0]))[:, None, None] * widths
    start = positions, variates.normal_from(uniforms[:, :size])
    fading = _fading(pairs, old, new)
    steps = steps_for(len(logs))
    moved, kinetic = follow(model, pairs.hosts, fading, start, strides, steps)
    moved_terms = model.terms(moved)

    def judged(side: _Side, other: Array, logs: Array, log_priors: Array) -> tuple[Array, Array]:
        """Each row's log term in its host, and a pair's prior over the chance of its guest's offer.
        That offer is made from the `other` end of the host's path."""
        shares = jnp.stack([side.guest.log_host_shares(), side.guest.log_shares])
        of_masses = jnp.sum(model.masses.log_rates(totals + shares), axis=0) - shares[0]
        log_offer = offers.log_density(side.guest, other, side.log_priors)
        in_host = pairs.by_row(shares[0]) + of_own_slot(logs, pairs.hosts)
        of_marks = marking.log_chance(marks, totals + shares[0], logs)
        of_marks += marking.log_chance(marks, totals + shares[1], side.logs[:, pairs.partners])
        return in_host, log_priors + side.log_priors + of_masses + of_marks - log_offer

    old_in_host, old_ratios = judged(old, moved, logs, log_priors)
    new_in_host, new_ratios = judged(new, positions, *moved_terms)
    changes = log_add(new_in_host, new.terms) - log_add(old_in_host, old.terms)
    gains = group_sums(changes, pairs.hosts, level) + new_ratios - old_ratios - kinetic
    traded = pairs.is_host & (jnp.log(coins) < gains) & (guest.log_shares > offers.lowest)
    traded &= is_sound(moved, *moved_terms) & is_sound(offered, *offered_terms)[pairs.partners]

    to_guest = variates.logistic(label_key, now.labels.shape) < new.terms - new_in_host
    labels = jnp.where(to_guest, pairs.guests, pairs.hosts)
    of_pairs = totals + guest.log_host_shares(), totals + guest.log_shares
    after = Slots(
        pairs.placed(traded, moved, guest.positions, positions),
        weigh(model, pairs.placed(traded, *of_pairs, log_masses)),
        jnp.where(pairs.by_row(traded), labels, now.labels),
    )
    # Raising the masses ties the pairs together a little, so the trades face one more test.
    return either(jnp.log(last_coins[0]) < _raising(after) - _raising(now), after, now)
