// The real gateway, with its work counted. Locally its objects share the isolate, so theirs is counted too.
import gateway, { Mirror as RealMirror } from '../../workers/gateway/index.ts';
import { takeCounts } from './counting-curves.ts';

export { Directory, Meter } from '../../workers/gateway/index.ts';

const nothing = () => ({ steps: 0, rows: 0, asked: [], shown: [], answered: [] });
let work = nothing();

// Steps stand for CPU time, and are the same on any machine: each use of a Map or Set, and each item of a searched list.
function countSteps(prototype: object, names: string[], stepsOf: (self) => number) {
  for (const name of names) {
    const real = prototype[name];
    prototype[name] = function (...args) {
      work.steps += stepsOf(this);
      return real.apply(this, args);
    };
  }
}
countSteps(Map.prototype, ['get', 'has', 'set'], () => 1);
countSteps(Set.prototype, ['add', 'has'], () => 1);
countSteps(Array.prototype, ['includes', 'indexOf', 'filter', 'find', 'some'], (list) => list.length);

export class Mirror extends RealMirror {
  constructor(ctx, env) {
    const { sql } = ctx.storage;
    const exec = sql.exec.bind(sql);
    sql.exec = (...query) => {
      const cursor = exec(...query);
      queueMicrotask(() => (work.rows += cursor.rowsRead));
      return cursor;
    };
    super(ctx, env);
  }

  async standing(question) {
    const { name } = this.ctx.id;
    const during = work;
    during.asked.push(name);
    if (question.presented.length > 0) during.shown.push(name);
    const answer = await super.standing(question);
    during.answered.push(name);
    return answer;
  }
}

/** Decides one request over and over while `paths` are fetched. Gives the steps that passed during each decision. */
async function meanwhile(request: Request, env, ctx) {
  const { paths, call } = await request.json();
  const ask = async (path: string, init?: RequestInit) =>
    (await gateway.fetch(new Request(new URL(path, request.url), init), env, ctx)).json();
  const decisions = [];
  let answers;
  void Promise.all(paths.map((path: string) => ask(path))).then((all) => (answers = all));
  while (!answers) {
    const before = work.steps;
    // Calls within one process would otherwise keep timers from firing.
    await scheduler.wait(1);
    const { code } = await ask('/v1/verify', { method: 'POST', headers: request.headers, body: call });
    decisions.push({ code, steps: work.steps - before });
  }
  return Response.json({ answers, decisions });
}

export default {
  fetch(request, env, ctx) {
    if (request.url.endsWith('/meanwhile')) return meanwhile(request, env, ctx);
    if (!request.url.endsWith('/work')) return gateway.fetch(request, env, ctx);
    const done = { signatures: 0, ...takeCounts(), ...work };
    work = nothing();
    return Response.json(done);
  },
};
