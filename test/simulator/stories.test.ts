import { describe, expect, test } from 'vitest';
import { scene } from './scene.ts';
import * as sign from './signing.ts';

const times = <T>(length: number, make: (at: number) => T) => Array.from({ length }, (_, at) => make(at));

describe('the thief of a retired operator key', () => {
  async function rotated(settings = {}) {
    const all = scene(settings);
    const { world, operator, grant, publish, ask } = all;
    const [next, agent] = [world.newKey("operator'", operator), world.newKey('agent')];
    await publish(world.announce(next, 'active', { grace: 0 }), grant(next, agent));
    expect(await ask(agent)).toBe('ok');
    return { ...all, next, agent };
  }

  test('cannot move what is known to the Mirror of an invented ancestor', async () => {
    const { world, operator, agent, claim, grant, publish, pass, ask } = await rotated();
    const [ancestor, heir, accomplice] = times(3, () => world.stranger());
    await publish(
      claim(ancestor, operator),
      claim(operator, heir, ancestor),
      claim(heir, agent, operator),
      grant(heir, accomplice),
    );
    await pass(90);
    expect([await ask(operator), await ask(accomplice), await ask(agent)]).toEqual([
      'key_retired',
      'no_delegation',
      'ok',
    ]);
    expect(world.objects.stored.size).toBe(2);
  });

  test('cannot wake a Mirror for each of 80 ancestors, even if it speaks first', async () => {
    const pins = { [sign.keyNamed('operator')]: sign.commitment(sign.keyNamed("operator'")) };
    const { world, operator, claim, grant, publish, pass, ask } = scene({ pins });
    const [next, agent] = [world.newKey("operator'", operator), world.newKey('agent')];
    const keys = [operator, ...times(80, () => world.stranger())];
    await publish(
      ...keys.map((key, at) => claim(key, keys[at - 1] ?? next, keys[at + 1], at ? `old-${at}` : undefined)),
    );
    await publish(world.announce(next, 'active', { grace: 0 }), grant(next, agent));
    await ask(agent);
    await pass(200);
    expect(await ask(agent)).toBe('ok');
    expect(world.objects.stored.size).toBeLessThanOrEqual(18);
  });

  test('opens no branch, however many delegations it signs', async () => {
    const { world, operator, grant, publish, count } = await rotated({ quota: 10 });
    await publish(...times(300, () => grant(operator, world.stranger())));
    expect(count('followed')).toBe(3 + 64);
    expect(count('(SELECT DISTINCT account FROM followed)')).toBe(3);
  });
});

test('when two Mirrors of a lineage meet, the pin that was seen first stands', async () => {
  const { world, operator, grant, publish, pass, ask, count } = scene();
  const [next, agent] = [world.newKey("operator'", operator), world.newKey('agent')];
  const [heir, thief] = [world.newKey("agent'", agent), world.newKey('agent!')];
  const successor = world.announce(next, 'active', { grace: 0 });
  // The first key's Mirror is the older one. It is away while the successor's learns the pin.
  await ask(operator);
  world.objects.evictAll();
  world.objects.isUnreachable = (name) => name === operator.pubkey;
  world.listed = next;
  await publish(
    successor,
    grant(next, agent),
    world.announce(agent, 'active', { age: 99 }),
    world.announce(heir, 'active', { grace: 0 }),
  );
  await expect(ask(heir)).rejects.toThrow();
  await publish(
    world.announce(agent, 'active', { isRival: true }),
    world.announce(thief, 'active', { claims: agent }),
  );
  world.objects.isUnreachable = () => false;
  await pass(1);
  await ask(heir);
  expect(count("notes WHERE name = 'moved'")).toBe(1);
  expect([await ask(heir), await ask(agent), await ask(thief)]).toEqual([
    'ok',
    'key_retired',
    'no_delegation',
  ]);
});

test("the thief of an operator's middle key cannot cut its successors off from what the first key's Mirror knows", async () => {
  const { world, operator, grant, publish, pass, ask } = scene();
  const middle = world.newKey("operator'", operator);
  const [last, agent] = [world.newKey("operator''", middle), world.newKey('agent')];
  world.objects.isUnreachable = (name) => name !== operator.pubkey;
  const given = grant(last, agent);
  const ending = world.end(last, given, 'id');
  await publish(
    world.announce(middle, 'active', { age: 50, grace: 0 }),
    world.announce(last, 'active', { grace: 0 }),
    given,
  );
  await ask(agent);
  await publish(ending);
  world.relays[0].lose(ending.event as never);
  await publish(
    world.announce({ ...middle, previous: undefined }, 'active', { isRival: true, d: 'operator' }),
  );
  world.objects.isUnreachable = () => false;
  await pass(100);
  world.listed = last;
  expect(await ask(agent, [given])).toBe('revoked');
  world.listed = middle;
  expect(await ask(middle)).toBe('key_retired');
});

describe.each([100, 500])(
  'on a relay that gives %i events, a revocation behind a full page is found',
  (cap) => {
    test.each(['an old one first', 'an old one last', 'one more of the same second'])(
      'when it pushes %s',
      async (how) => {
        const { world, operator, grant, publish, pass, ask } = scene({ cap, idleSeconds: 5 });
        const agent = world.newKey('agent');
        const given = grant(operator, agent);
        await publish(given);
        expect(await ask(agent)).toBe('ok');
        await pass(100);
        const revocation = world.end(operator, given, 'revocation');
        const { id, created_at } = revocation.event;
        const isCrowd = how.includes('same second');
        const junk = (date: number) =>
          sign.deletion(agent.pubkey, ['e', sign.keyNamed(world.name('junk'))], date);
        const flood = [];
        while (flood.length < cap + 20) {
          const event = junk(isCrowd ? created_at : created_at + 1 + (flood.length % 50));
          if (!isCrowd || event.id < id) flood.push({ event });
        }
        await publish(revocation, ...flood);
        world.relays[0].alterPage = (page) => {
          if (page.length === cap)
            page.splice(how.endsWith('last') ? cap : isCrowd ? 50 : 0, 0, junk(isCrowd ? created_at : 1000));
        };
        expect(await ask(agent)).toBe('revoked');
      },
    );
  },
);

describe('a flooder', () => {
  test('whose events are too large to read does not keep its parent waiting, or the Mirror reading', async () => {
    const { world, operator, grant, publish, pass, ask } = scene({ latencies: [1, 20] });
    const [parent, flooder] = [world.newKey('parent'), world.newKey('flooder')];
    const root = grant(operator, parent);
    await publish(
      root,
      grant(parent, flooder, root),
      world.announce(parent, 'active'),
      world.announce(flooder, 'active'),
    );
    await ask(flooder);
    world.objects.evictAll();
    await pass(40);
    const flood = times(10, (at) => ({
      event: sign.deletion(flooder.pubkey, ['e', sign.keyNamed(`${at}`)], world.now + at),
    }));
    for (const relay of world.relays) for (const { event } of flood) relay.oversized.add(event.id);
    world.publish(flood as never);
    await pass(0.002);
    expect(await ask(parent)).toBe('ok');
    await pass(5);
    const { requests } = world.relays[0];
    await pass(5);
    expect(world.relays[0].requests).toBe(requests);
  });

  test("cannot shut out another branch's agent by naming it, and then filling its own account", async () => {
    const { world, operator, grant, publish, pass, ask } = scene({ quota: 1 });
    const [flooder, other, victim] = ['flooder', 'other', 'victim'].map((name) => world.newKey(name));
    const [own, branch] = [grant(operator, flooder), grant(operator, other)];
    const [unpublished, heir] = [grant(other, victim, branch), world.newKey("victim'", victim)];
    await publish(own, branch, world.announce(victim, 'active'), world.announce(heir, 'active'));
    await ask(flooder);
    for (const to of [victim, ...times(30, () => world.stranger())]) {
      const bait = grant(flooder, to, own);
      await publish(bait);
      await publish(world.end(flooder, bait, 'revocation'));
    }
    await pass(40);
    expect(await ask(heir, [unpublished])).toBe('ok');
  });

  test('with a retired key and dates far ahead leaves no floor for the successor', async () => {
    const { world, operator, grant, publish, post, ask, count } = scene({ quota: 1 });
    const [old, worker] = [world.newKey('agent'), world.newKey('worker')];
    const [root, heir] = [grant(operator, old), world.newKey("agent'", old)];
    await publish(
      root,
      world.announce(old, 'active', { age: 99 }),
      world.announce(heir, 'active', { grace: 0 }),
    );
    await ask(heir);
    for (let at = 0; at < 30; at++) {
      const ahead = grant(old, world.stranger(), root, undefined, world.now + 1e8);
      const ending = sign.revocation(old.pubkey, ahead.slot!.d, world.now);
      // A heavy one makes an earlier one go.
      await post(ahead, {
        event: sign.sign(old.pubkey, { ...ending, tags: [...ending.tags, ['pad', 'x'.repeat(5000)]] }),
      });
    }
    expect(count('floors')).toBe(1);
    expect(await ask(worker, [grant(heir, worker, root)])).toBe('ok');
  });
});

test('a relay that only refuses is an outage', async () => {
  const { world, operator, grant, publish, pass, ask } = scene({ maxOutageSeconds: 20 });
  const agent = world.newKey('agent');
  await publish(grant(operator, agent));
  expect(await ask(agent)).toBe('ok');
  world.relays[0].isBroken = true;
  await pass(21);
  expect(await ask(agent)).toBe('state_stale');
});

test('on a relay that takes 10 REQs a minute, a branch with a new key each second leaves some for the others', async () => {
  const { world, operator, grant, publish, pass, ask } = scene();
  const busy = world.newKey('busy');
  const root = grant(operator, busy);
  world.relays[0].manner.requestsPerMinute = 10;
  await publish(root);
  await ask(busy);
  const spawn = () => {
    world.publish([grant(busy, world.stranger(), root, world.now + 60)]);
    world.clock.after(1000, spawn);
  };
  spawn();
  // It takes two stalls to learn what kind of relay this is.
  await pass(150);
  for (let round = 0; round < 8; round++) {
    const agent = world.newKey(world.name('agent'));
    const given = grant(operator, agent);
    await publish(given);
    expect(await ask(agent)).toBe('ok');
    await publish(world.end(operator, given, 'revocation'));
    expect(await ask(agent)).toBe('revoked');
    await pass(37);
  }
});

test('room that an expiry frees goes at once to a chain that was turned away', async () => {
  const { world, operator, grant, publish, pass, ask } = scene({ quota: 1 });
  const [parent, first, second] = ['parent', 'first', 'second'].map((name) => world.newKey(name));
  const root = grant(operator, parent);
  await publish(root, grant(parent, first, root, world.now + 10));
  expect(await ask(first)).toBe('ok');
  await publish(grant(parent, second, root));
  expect(await ask(second)).toBe('no_delegation');
  await pass(10);
  expect(await ask(second)).toBe('ok');
});

test("a new guest's lineage is read in a few requests, and a known guest cannot bring one after another", async () => {
  const { world, claim, ask, count } = scene();
  world.listed = undefined;
  const guest = world.newKey('guest');
  const invented = () => {
    const keys = [guest, ...times(63, () => world.stranger())];
    return keys.map((key, at) => claim(key, keys[at - 1] ?? world.operator, keys[at + 1], 'guest'));
  };
  for (let calls = 0; calls < 3; calls++) expect(await ask(guest, invented())).toBe('ok');
  expect(count('followed')).toBe(64);
  expect(world.relays[0].requests).toBeLessThanOrEqual(10);
});

describe('trust', () => {
  /** The anchor vouches for an attester, who vouches for a key, which then rotates. */
  async function vouched(grace = 3600) {
    const all = scene({ quota: 3 });
    const { world, operator, attest, publish, trust } = all;
    const [attester, old] = [world.newKey('attester'), world.newKey('agent')];
    const heir = world.newKey("agent'", old);
    await publish(
      world.announce(old, 'active', { age: 99 }),
      attest(operator, attester, 1),
      attest(attester, old, 1, world.now - 9),
    );
    expect(await trust(old)).toBe(0.25);
    await publish(world.announce(heir, 'active', { grace }));
    expect(await trust(heir)).toBe(0.25);
    return { ...all, attester, old, heir };
  }

  test("a retired key gets none of its lineage's", async () => {
    const { old, trust } = await vouched(0);
    expect(await trust(old)).toBe(0);
  });

  test('a retraction that names the new key is not undone by a flood', async () => {
    const { world, attester, heir, attest, publish, pass, trust } = await vouched();
    await publish(attest(attester, heir, 0));
    await publish(...times(70, () => attest(heir, world.stranger(), 0)));
    expect(await trust(heir)).toBe(0);
    await pass(400);
    expect(await trust(heir)).toBe(0);
  });

  test('a full quota does not keep out a lower word that names the new key', async () => {
    const { world, attester, heir, attest, publish, trust } = await vouched();
    await publish(...times(3, () => attest(heir, world.stranger(), 1)));
    await publish(attest(attester, heir, 0.1));
    expect(await trust(heir)).toBeCloseTo(0.025);
  });

  test('a new attester counts only once the slower relay has been read on it too', async () => {
    const { world, operator, attest, publish, pass, trust } = scene({ latencies: [5, 1500] });
    const [attester, agent] = [world.newKey('attester'), world.newKey('agent')];
    world.relays[0].store(attest(attester, agent, 1, world.now - 100).event);
    world.relays[1].store(attest(attester, agent, 0, world.now - 50).event);
    await trust(agent);
    await pass(20);
    await publish(attest(operator, attester, 1));
    expect(await trust(agent)).toBe(0);
    await pass(20);
    expect([await trust(attester), await trust(agent)]).toEqual([0.5, 0]);
  });

  test('of many deletions of one address, the newest counts', async () => {
    const { world, operator, attest, publish, post, trust } = scene();
    const agent = world.newKey('agent');
    const said = attest(operator, agent, 1, world.now - 10);
    const address = `38102:${operator.pubkey}:${said.event.tags[0][1]}`;
    await publish(
      ...times(17, (at) => ({ event: sign.deletion(operator.pubkey, ['a', address], world.now - at * 100) })),
    );
    await trust(agent);
    await post(said);
    expect(await trust(agent)).toBe(0);
  });
});
