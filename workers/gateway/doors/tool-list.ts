import { createParser } from 'eventsource-parser';
import { readBounded } from '../../../shared/http/body.ts';
import { utf8 } from '../../../shared/values/encoding.ts';
import { isObject, tryJson } from '../../../shared/values/json.ts';
import { Problem } from '../problem.ts';
import { isEventStream } from './watched-body.ts';

const MAX_MESSAGE_SIZE = 4 * 1024 * 1024;

function filterMessage(message: unknown, allowed: readonly string[]): unknown {
  if (Array.isArray(message))
    return message.map((one) => (isObject(one) ? filterMessage(one, allowed) : one));
  if (!isObject(message) || !isObject(message.result) || !Array.isArray(message.result.tools)) return message;
  const { result } = message;
  const tools = message.result.tools.filter(
    (tool) => isObject(tool) && allowed.some((name) => name === tool.name),
  );
  // The list now depends on the caller, so no shared cache may keep it.
  return {
    ...message,
    result: { ...result, tools, ...('cacheScope' in result && { cacheScope: 'private' }) },
  };
}

/** workerd has these two, which our version of the language's types lacks. */
const exactJson = JSON as unknown as {
  parse(text: string, revive: (key: string, value: unknown, of: { source: string }) => unknown): unknown;
  rawJSON(source: string): unknown;
};

/** Each number stays as it was written. A double would round a 64-bit id, or a bound in a tool's schema. */
const parseExactly = (text: string): unknown =>
  exactJson.parse(text, (_, value, { source }) =>
    typeof value === 'number' ? exactJson.rawJSON(source) : value,
  );

/** Gives undefined where the text holds no list. */
function filterText(text: string, allowed: readonly string[]): string | undefined {
  const message = tryJson(text);
  // A client with a looser parser, as Python's is with "Infinity", would read the whole list.
  if (message === undefined && /"tools"\s*:\s*\[/.test(text))
    throw new Problem(502, "The server's list of tools is not valid JSON.");
  if (filterMessage(message, allowed) === message) return undefined;
  return JSON.stringify(filterMessage(parseExactly(text), allowed));
}

function filterEvents(allowed: readonly string[]): TransformStream<Uint8Array, Uint8Array> {
  const decoder = new TextDecoder();
  let out: TransformStreamDefaultController<Uint8Array>;
  const send = (lines: readonly string[]): void => out.enqueue(utf8(`${lines.join('\n')}\n\n`));
  const parser = createParser({
    maxBufferSize: MAX_MESSAGE_SIZE,
    onComment: (comment) => send([`: ${comment}`]),
    onRetry: (ms) => send([`retry: ${ms}`]),
    onEvent: ({ id, event, data }) =>
      send([
        ...(event === undefined ? [] : [`event: ${event}`]),
        ...(id === undefined ? [] : [`id: ${id}`]),
        ...(filterText(data, allowed) ?? data).split('\n').map((line) => `data: ${line}`),
      ]),
  });
  return new TransformStream({
    start: (controller) => void (out = controller),
    transform: (chunk) => parser.feed(decoder.decode(chunk, { stream: true })),
  });
}

/** An MCP server's answer, with only the tools that the caller may use. A stream stays a stream. */
export async function withListedTools(response: Response, allowed: readonly string[]): Promise<Response> {
  if (!response.body) return response;
  // The runtime has decoded these two. In any other, the list would pass unread.
  if (!/^(gzip|br|identity)$/.test(response.headers.get('content-encoding') ?? 'identity'))
    throw new Problem(502, "The server's answer is in an encoding that the gateway did not ask for.");
  const headers = new Headers(response.headers);
  for (const name of ['content-length', 'content-encoding', 'etag']) headers.delete(name);
  headers.set('Cache-Control', 'no-store');
  const init = { status: response.status, statusText: response.statusText, headers };
  if (isEventStream(headers)) {
    return new Response(response.body.pipeThrough(filterEvents(allowed)), init);
  }
  const bytes = await readBounded(response.body, MAX_MESSAGE_SIZE).catch(() => {
    throw new Problem(502, "The server's answer broke off; try again.");
  });
  if (!bytes) throw new Problem(502, `The server's list of tools is longer than ${MAX_MESSAGE_SIZE} bytes.`);
  const filtered = filterText(new TextDecoder().decode(bytes), allowed);
  return new Response(filtered === undefined ? bytes : utf8(filtered), init);
}
