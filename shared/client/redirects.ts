import { fromUtf8 } from '../values/encoding.ts';
import type { Outgoing } from './fetch-arguments.ts';

const REDIRECTS = new Set([301, 302, 303, 307, 308]);
const BODY_HEADERS = [
  'content-type',
  'content-length',
  'content-encoding',
  'content-language',
  'content-location',
];

const REFERRER_POLICY =
  /^(no-referrer(-when-downgrade)?|same-origin|(strict-)?origin(-when-cross-origin)?|unsafe-url)$/;

export const isRedirect = ({ status }: Response): boolean => REDIRECTS.has(status);

/** Node gives a header as one character for each byte, and servers write a location in UTF-8. */
function locationIn(headers: Headers): string {
  const text = headers.get('location') ?? '';
  if (/[^\0-\xff]/.test(text)) return text;
  return fromUtf8(Uint8Array.from(text, (character) => character.charCodeAt(0))) ?? text;
}

const isPrivate = (name: string): boolean => /^(x-nostr-|(proxy-)?authorization$|cookie$|host$)/.test(name);

/** The request that a redirect asks for, by the rules of the Fetch standard. */
export function redirected(request: Outgoing, { status, headers: answered }: Response): Outgoing {
  const url = new URL(locationIn(answered), request.url);
  if (!/^https?:$/.test(url.protocol)) throw new TypeError('A redirect led to a URL that is not HTTP');
  const { method } = request;
  const becomesGet =
    status === 303 ? method !== 'HEAD' && method !== 'GET' : status < 303 && method === 'POST';
  const leaves = url.origin !== request.url.origin;
  const headers = new Headers();
  request.headers.forEach((value, name) => {
    if (!(becomesGet && BODY_HEADERS.includes(name)) && !(leaves && isPrivate(name)))
      headers.append(name, value);
  });
  const referrerPolicy = (answered.get('referrer-policy') ?? '')
    .split(/\s*,\s*/)
    .findLast((policy): policy is ReferrerPolicy => REFERRER_POLICY.test(policy));
  return {
    method: becomesGet ? 'GET' : method,
    url,
    headers,
    body: becomesGet ? undefined : request.body,
    options: { ...request.options, ...(referrerPolicy && { referrerPolicy }) },
  };
}
