import gateway, * as real from '../../workers/gateway/index.ts';

export { Directory } from '../../workers/gateway/index.ts';

// The real gateway, whose objects can be made to fail or stall. Locally they share its isolate.
const modes = { mirrors: 'work', meters: 'work' };
const seen = { stalled: 0, hungUp: 0 };

async function obey(objects: keyof typeof modes) {
  if (modes[objects] === 'stall') {
    seen.stalled++;
    for (const _ of Array(200)) if (modes[objects] === 'stall') await scheduler.wait(50);
    seen.stalled--;
  }
  if (modes[objects] === 'fail') throw new Error(`The test has the ${objects} fail`);
}

export class Mirror extends real.Mirror {
  async standing(question) {
    await obey('mirrors');
    return super.standing(question);
  }
}

export class Meter extends real.Meter {
  /** A paid request is counted, and only the answer is late. */
  async take(counter, ...rest) {
    const used = super.take(counter, ...rest);
    if (counter.name.startsWith('paid:')) await obey('meters');
    return used;
  }
}

export default {
  fetch(request, env, ctx) {
    if (request.url.endsWith('/seen')) return Response.json(seen);
    const [, objects, mode] = /\/(mirrors|meters)\/(\w+)$/.exec(request.url) ?? [];
    if (objects) return Response.json((modes[objects] = mode));
    request.signal.addEventListener('abort', () => seen.hungUp++);
    return gateway.fetch(request, env, ctx);
  },
};
