import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { METHOD_OVERRIDES, URL_OVERRIDES } from '../../shared/http/overrides.ts';
import { onPath, ROOT, run } from '../support/processes.ts';

// No Envoy runs here. The config is checked against its schema, and against rules read from its source.
const EXAMPLE = readFileSync(join(ROOT, 'examples/envoy.yaml'), 'utf8');
const check = (input: string) =>
  run(onPath('go', 'See https://go.dev/dl'), ['run', '.'], {
    cwd: join(import.meta.dirname, 'envoy-schema'),
    input,
  });
const checked = await check(EXAMPLE);

test("examples/envoy.yaml agrees with Envoy's schema", () => {
  expect(checked.code, checked.stderr).toBe(0);
});

test.each([
  ['pack_as_bytes: true', 'pack_bytes: true', 'unknown field "pack_bytes"'],
  ['max_request_bytes: 1048576', 'max_request_bytes: 0', 'MaxRequestBytes'],
])('the check notices a mistake in %s', async (right, wrong, error) => {
  expect((await check(EXAMPLE.replace(right, wrong))).stderr).toContain(error);
});

test('it keeps to what the schema does not say', () => {
  const [agents, toGateway] = JSON.parse(checked.stdout).static_resources.listeners.map(
    ({ filter_chains }) => filter_chains[0].filters[0].typed_config,
  );
  const { http_service, with_request_body, allowed_headers } = agents.http_filters[1].typed_config;
  // header_parser.cc refuses to load "host" here, so another hop sets it.
  expect(http_service.authorization_request.headers_to_add.map(({ key }) => key)).toEqual([
    'x-service-token',
  ]);
  expect(toGateway.route_config.virtual_hosts[0].routes[0].route).toHaveProperty('host_rewrite_literal');
  // check_request_utils.cc otherwise repairs the body's UTF-8, for an HTTP service too.
  expect(with_request_body).toMatchObject({ pack_as_bytes: true, allow_partial_message: false });

  const isShown = (name: string) =>
    allowed_headers.patterns.some(({ prefix }) => prefix && name.startsWith(prefix));
  const needed = [...METHOD_OVERRIDES, ...URL_OVERRIDES, 'x_http_method', 'x-nostr-sig', 'mcp-name'];
  expect(needed.filter((name) => !isShown(name))).toEqual([]);
});
