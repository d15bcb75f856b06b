import type { Policy } from '../../shared/policy/policy.ts';
import { addressSettings, LIGHTNING_BUILD } from '../project.ts';
import { WORKERS } from './workers.ts';
import { lightningLine, parseConfig, requiredLine, type WranglerConfig } from './wrangler-config.ts';

/** Lines for a setting that is absent: a key of the top level, or a table. */
type Addition = readonly [isAbsent: boolean, lines: string];

/** The file keeps its owner's settings and comments. What cannot be added is left out, and `doctor` names it. */
function withAdded(original: string, additions: readonly Addition[]): string {
  const added = additions.reduce(
    (text, [isAbsent, lines]) => {
      if (!isAbsent) return text;
      // Before the first table, a key belongs to the top level.
      const [head = ''] = /^(?:(?:#.*\n)*\w+ *= *(?:".*"|true|false|\[.*\]|\{.*\})\n)*/.exec(text) ?? [];
      const edited = lines.startsWith('[')
        ? `${text.trimEnd()}\n\n${lines}\n`
        : `${head}${lines}\n${text.slice(head.length)}`;
      return parseConfig(edited, 'wrangler.toml').ok ? edited : text;
    },
    original.replaceAll('\r\n', '\n'),
  );
  return original.includes('\r\n') ? added.replaceAll('\n', '\r\n') : added;
}

export function upgradedGatewayConfig(
  text: string,
  config: WranglerConfig,
  policy: Policy,
  hosts: readonly string[],
): string {
  const address = addressSettings(hosts);
  return withAdded(text, [
    [config.workers_dev === undefined, address.workers_dev],
    [config.preview_urls === undefined, address.preview_urls],
    [!config.route && !config.routes && !address.routes.startsWith('#'), address.routes],
    [!config.secrets, requiredLine(WORKERS.gateway)],
    [policy.sells && !config.services, lightningLine(config.name ?? 'gateway')],
    [
      !config.durable_objects?.code_update_strategy,
      '[durable_objects.code_update_strategy]\nmode = "immediate"',
    ],
  ]);
}

export const upgradedLightningConfig = (text: string, config: WranglerConfig): string =>
  withAdded(text, [
    [!config.secrets, requiredLine(WORKERS.lightning)],
    [!config.build, LIGHTNING_BUILD],
  ]);
