import { once } from 'node:events';
import { type AddressInfo, createServer, Socket } from 'node:net';

export interface Front {
  readonly url: string;
  stop(): Promise<void>;
}

type Written = (error?: Error | null) => void;

/** workerd answers and closes when it refuses a body unread. A failed write must not cost the answer that is waiting. */
class ReadToTheEnd extends Socket {
  override _write(chunk: Buffer, encoding: BufferEncoding, written: Written): void {
    super._write(chunk, encoding, () => written());
  }

  override _writev(chunks: { chunk: Buffer }[], written: Written): void {
    super._write(Buffer.concat(chunks.map(({ chunk }) => chunk)), 'binary', () => written());
  }
}

/**
 * Passes connections on to workerd, byte for byte. On Cloudflare a worker learns at once that its caller has hung up. Local
 * workerd learns it only from a write or a reset, so a caller's close is passed on as a reset.
 */
export async function startFront(port: number, workerdPort: number): Promise<Front> {
  const callers = new Set<Socket>();
  const server = createServer({ noDelay: true }, (caller) => {
    const workerd = new ReadToTheEnd().setNoDelay().connect(workerdPort, '127.0.0.1');
    callers.add(caller);
    caller.pipe(workerd, { end: false });
    workerd.pipe(caller, { end: false });
    workerd.on('error', () => {});
    // The rest of a refused body is dropped, since closing on it could cost the caller its answer.
    workerd.on('close', () => caller.unpipe(workerd).resume().end());
    caller.on('error', () => {});
    caller.on('close', () => {
      callers.delete(caller);
      if (workerd.readyState === 'open') workerd.resetAndDestroy();
      else workerd.destroy();
    });
  });
  await once(server.listen(port, '127.0.0.1'), 'listening');
  return {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    stop: () =>
      new Promise((resolve) => {
        server.close(() => resolve());
        for (const caller of callers) caller.destroy();
      }),
  };
}
