import { startRelay } from '../support/gateway.ts';
import { relaySuite } from '../support/relay-suite.ts';

relaySuite(async (events, limit) => {
  const relay = await startRelay(events, { limit });
  return Object.assign(relay, {
    async restart(held) {
      await relay.stop();
      await relay.repository.destroy();
      for (const event of held) relay.repository.upsert(event);
      await relay.start();
    },
  });
});
