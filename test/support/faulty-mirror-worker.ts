import gateway, * as real from '../../workers/gateway/index.ts';

export { Directory, Meter } from '../../workers/gateway/index.ts';

// The real gateway, whose Mirrors can be made to fail or stall. Locally its objects share the isolate.
let mode = 'work';

export class Mirror extends real.Mirror {
  async standing(question) {
    for (const _ of Array(200)) if (mode === 'stall') await scheduler.wait(50);
    if (mode === 'fail') throw new Error('The test has this Mirror fail');
    return super.standing(question);
  }
}

export default {
  fetch(request, env, ctx) {
    const asked = /\/mirrors\/(\w+)$/.exec(request.url)?.[1];
    return asked ? Response.json((mode = asked)) : gateway.fetch(request, env, ctx);
  },
};
