import { unlessAborted } from '../values/waiting.ts';
import { Agent, type AgentOptions } from './agent.ts';
import { type Outgoing, toOutgoing, toRequest } from './fetch-arguments.ts';
import { asRedirected, checkIntegrity, discard, keepWith } from './fetch-response.ts';
import { isRedirect, redirected } from './redirects.ts';
import type { Call } from './shopper.ts';

export interface AgentFetchOptions extends AgentOptions {
  readonly fetch?: (url: string, init: RequestInit) => Promise<Response>;
}

export interface AgentFetch {
  (input: string | URL | Request, init?: RequestInit): Promise<Response>;
  /** With fees, and with payments whose fate is open or that were given up. */
  readonly spentSats: number;
  /**
   * Stops waiting for the open payments to this URL's origin, so that its routes can be paid anew. They stay charged, and
   * may still arrive. One that a call is following right now is left alone. Gives how many there were.
   */
  giveUpPayments(url: string | URL): Promise<number>;
}

const MAX_REDIRECTS = 20;

type Send = (request: Outgoing) => Promise<Response>;

/** Follows redirects itself, because each hop needs a signature of its own. */
async function follow(agent: Agent, asked: Request, first: Outgoing, send: Send): Promise<Response> {
  const call: Call = {
    signal: asked.signal,
    send: (request, credential) => send(agent.sign(request, credential)),
    hasPaid: false,
  };
  let request = first;
  let hasLeft = false;
  for (let hops = 0; hops <= MAX_REDIRECTS; hops++) {
    // Another origin gets no signature, and cannot get one made by sending the agent back.
    hasLeft ||= request.url.origin !== first.url.origin;
    if (hasLeft && asked.mode === 'same-origin') throw new TypeError('A redirect led to another origin');
    const response = await (hasLeft ? send(request) : agent.exchange(request, call));
    const goesOn =
      asked.redirect === 'error' || (asked.redirect === 'follow' && response.headers.has('location'));
    if (!isRedirect(response) || !goesOn) {
      if (hasLeft && asked.mode === 'no-cors' && asked.integrity) {
        discard(response);
        throw new TypeError('The "integrity" option cannot check a "no-cors" response from another origin');
      }
      const type = hasLeft && response.type === 'basic' ? 'cors' : response.type;
      return hops === 0 ? response : asRedirected(response, type);
    }
    discard(response);
    if (asked.redirect === 'error') throw new TypeError('The response was a redirect');
    request = redirected(request, response);
  }
  throw new TypeError(`There were more than ${MAX_REDIRECTS} redirects`);
}

/** Makes a `fetch` that signs each request, pays a 402 within a budget, and reuses what it bought. */
export function agentFetch(options: AgentFetchOptions): AgentFetch {
  const agent = new Agent(options);
  // Taken now, so that the result can replace the global one.
  const platform = options.fetch ? undefined : fetch;
  const transport = options.fetch ?? fetch;

  async function call(input: string | URL | Request, init?: RequestInit): Promise<Response> {
    const asked = toRequest(input, init);
    const { signal, integrity } = asked;
    const first = await toOutgoing(asked, init);
    const send: Send = async ({ method, url, headers, body, options: others }) => {
      signal.throwIfAborted();
      const sent: RequestInit = { ...others, method, headers, body, signal, redirect: 'manual' };
      // A Request can hold what only the platform can read from it, as Node's holds a dispatcher.
      const isAsAsked = input instanceof Request && url.href === asked.url && (body || !asked.bodyUsed);
      return platform && isAsAsked ? platform(asked, sent) : transport(url.href, sent);
    };
    const answer = async (): Promise<Response> => {
      // A data: or blob: URL has no service to sign for.
      const response = await (/^https?:$/.test(first.url.protocol)
        ? follow(agent, asked, first, send)
        : send(first));
      if (integrity) await checkIntegrity(response, integrity);
      return response;
    };
    const response = await unlessAborted(answer(), signal);
    // In Node, the signal of a Request stops following the caller's once that Request is collected.
    keepWith(response, asked, input, init);
    return response;
  }

  const giveUpPayments = async (url: string | URL): Promise<number> =>
    agent.giveUpPayments(new URL(url).origin);
  return Object.defineProperty(Object.assign(call, { giveUpPayments }), 'spentSats', {
    get: () => agent.spentSats,
  }) as AgentFetch;
}
