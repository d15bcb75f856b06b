import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { addressOf, trustFromEvents, unixNow } from '../../shared/index.ts';
import { formatAddress } from '../../shared/nostr/address.ts';
import { type Edge, graphOf } from '../../shared/trust/graph.ts';
import { measure, noisyOr } from '../../shared/trust/measure.ts';
import { plainSearch, randomEdges } from '../support/graphs.ts';
import { Actor, altered, deletion } from '../support/story.ts';
import { TRUST } from '../support/vectors.ts';

test.each(TRUST)(
  'vector: $name',
  ({ edges, from, to, score, bounded, boundedAtMost = bounded, published = score }) => {
    const found = measure(graphOf(edges), from, to);
    expect(found.score).toBeCloseTo(score, 9);
    expect(found.score).toBeCloseTo(published, 4);
    expect(found.bounded).toBeLessThanOrEqual(boundedAtMost + 1e-12);
    expect(found.bounded).toBeCloseTo(bounded ?? plainSearch(edges).bounded(from, to), 9);
  },
);

describe('on random graphs', () => {
  const graphs = fc
    .tuple(
      fc.integer({ min: 2, max: 11 }),
      fc.constantFrom(0.2, 0.4, 0.8),
      fc.nat(),
      fc.constantFrom(0.02, 0.5),
    )
    .map((parameters) => randomEdges(...parameters));
  const settings = fc.record({
    decay: fc.constantFrom(0.3, 0.5, 0.9, 1),
    depth: fc.integer({ min: 1, max: 6 }),
    epsilon: fc.constantFrom(0, 0.001, 0.01, 0.1),
  });

  test('both scores equal the plain search, with 0 <= bounded <= score <= 1', () => {
    fc.assert(
      fc.property(graphs, settings, (edges, given) => {
        const { score, bounded, truncated, paths } = measure(graphOf(edges), 0, 1, given);
        const plain = plainSearch(edges);
        expect(Math.abs(score - plain.score(0, 1, given))).toBeLessThan(1e-9);
        expect(Math.abs(bounded - plain.bounded(0, 1, given))).toBeLessThan(1e-9);
        expect(0 <= bounded && bounded <= score && score <= 1 && !truncated).toBe(true);
        for (const { weights, value } of paths)
          expect(weights.reduce((product, weight) => product * weight * given.decay, 1)).toBeCloseTo(
            value,
            12,
          );
      }),
      { numRuns: 1500 },
    );
  });

  test('the score never falls when a weight rises', () => {
    fc.assert(
      fc.property(graphs, settings, fc.nat(), (edges, given, pick) => {
        const raised = edges.map(([from, to, weight], at): Edge => [
          from,
          to,
          at === pick % edges.length ? (weight + 1) / 2 : weight,
        ]);
        expect(measure(graphOf(raised), 0, 1, given).score).toBeGreaterThanOrEqual(
          measure(graphOf(edges), 0, 1, given).score - 1e-11,
        );
      }),
    );
  });

  test('a search that runs out of steps gives a lower bound, and says so', () => {
    const graph = graphOf(randomEdges(60, 0.1, 7));
    const whole = measure(graph, 0, 1);
    for (const steps of [5, 40, 100]) {
      const part = measure(graph, 0, 1, { steps });
      expect([part.truncated, part.score <= whole.score, part.bounded <= whole.bounded]).toEqual([
        true,
        true,
        true,
      ]);
    }
  });
});

test.each([5, 50, 500])(
  'a ring of %i cannot lift bounded above what the attestations into it allow',
  (size) => {
    const ring = randomEdges(size, 1, 0, 1).map(([from, to]): Edge => [from + 3, to + 3, 1]);
    fc.assert(
      fc.property(fc.integer({ min: 10, max: 100 }), fc.integer({ min: 10, max: 100 }), (first, second) => {
        const { bounded } = measure(
          graphOf([[0, 1, 0.9], [0, 3, first / 100], [1, 4, second / 100], ...ring]),
          0,
          5,
        );
        expect(bounded).toBeGreaterThan(0);
        expect(bounded).toBeLessThanOrEqual(noisyOr([first / 200, (0.9 * second) / 400]));
      }),
      { numRuns: size > 100 ? 2 : 20 },
    );
  },
);

describe('from signed events', () => {
  const now = unixNow();
  const [anchor, middle, target] = ['anchor', 'middle', 'target'].map((name) => new Actor(name));
  const first = anchor.attest(middle, 1, { createdAt: now });
  const second = middle.attest(target, 0.8, { createdAt: now });
  const events = [anchor.identity, middle.identity, target.identity, first, second];
  const scoreOf = (to: Actor, more = [], query = {}) =>
    trustFromEvents([...events, ...more], {
      anchors: [anchor.pubkey],
      to: to.pubkey,
      capability: 'weather',
      ...query,
    }).score;
  const near = (value: number) => expect.closeTo(value, 9);

  test('graphs are per capability, and an anchor trusts itself', () => {
    expect([scoreOf(target), scoreOf(target, [], { capability: 'geo' }), scoreOf(anchor)]).toEqual([
      near(0.2),
      0,
      1,
    ]);
  });

  test('attestations about an old key count for its successor', () => {
    const next = target.successor({ gracePeriod: 0 });
    expect(scoreOf(next, [next.identity])).toEqual(near(0.2));
  });

  test('attestations by a retired key count only once they are re-issued', () => {
    const next = middle.successor({ gracePeriod: 0 });
    expect([
      scoreOf(target, [next.identity]),
      scoreOf(target, [next.identity, next.attest(target, 0.8)]),
    ]).toEqual([0, near(0.2)]);
  });

  test('many d tags give one edge, the newest', () => {
    const copies = [1, 2, 3].map((copy) =>
      altered(middle, middle.attest(target, 0.4), {
        created_at: now + copy,
        tags: [['d', `copy-${copy}`], ...second.tags.slice(1)],
      }),
    );
    expect(scoreOf(target, copies)).toEqual(near(0.1));
  });

  test.each([
    ['a retraction', middle.attest(target, 0, { createdAt: now + 1 })],
    ['a deletion by id', deletion(middle, [['e', second.id]])],
    ['a deletion by address', deletion(middle, [['a', formatAddress(addressOf(second))]], now)],
    ['a decommissioned target', target.announce({ status: 'decommissioned' })],
    ['a decommissioned attester', middle.announce({ status: 'decommissioned' })],
  ])('%s leaves no trust', (_, event) => expect(scoreOf(target, [event])).toBe(0));

  test("a stranger's deletion has no force", () =>
    expect(scoreOf(target, [deletion(target, [['e', second.id]])])).toEqual(near(0.2)));

  test('where admission is asked for, every node but the anchor must have it', () => {
    const scores = [[target], [middle], [middle, target]].map((paid) =>
      scoreOf(target, [], { admitted: paid.map(({ pubkey }) => pubkey) }),
    );
    expect(scores).toEqual([0, 0, near(0.2)]);
  });

  test('anchors combine by noisy-OR in score, and by the best in bounded', () => {
    const found = trustFromEvents(events, {
      anchors: [anchor.pubkey, middle.pubkey],
      to: target.pubkey,
      capability: 'weather',
    });
    expect(found).toMatchObject({ score: near(1 - 0.8 * 0.6), bounded: near(0.4) });
  });
});
