import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { createMcpHandler, McpServer } from '@modelcontextprotocol/server';
import type { Listener } from '../../cli/sandbox/loopback.ts';

/** Serves a fetch handler from Node's HTTP server. */
export const fromFetch =
  (handler: (request: Request) => Response | Promise<Response>): Listener =>
  async (incoming, outgoing) => {
    const { method, url, headers } = incoming;
    const body = await buffer(incoming);
    const hangUp = new AbortController();
    outgoing.on('close', () => outgoing.writableEnded || hangUp.abort());
    const response = await handler(
      new Request(`http://${headers.host}${url}`, {
        method,
        signal: hangUp.signal,
        headers: headers as HeadersInit,
        body: body.length > 0 ? body : undefined,
      }),
    );
    outgoing.writeHead(response.status, Object.fromEntries(response.headers)).flushHeaders();
    await pipeline(response.body ? Readable.fromWeb(response.body) : [], outgoing);
  };

/** The official SDK's server. It notes each tool that runs. */
export function mcpServer(calls: string[]): Listener {
  const handler = createMcpHandler(() => {
    const server = new McpServer({ name: 'weather', version: '1.0.0' });
    for (const name of ['forecast', 'radar', 'invoices', 'unlisted']) {
      server.registerTool(name, { description: name }, () => {
        calls.push(name);
        return { content: [{ type: 'text', text: `${name} ran` }] };
      });
    }
    return server;
  });
  return fromFetch((request) => handler.fetch(request));
}
