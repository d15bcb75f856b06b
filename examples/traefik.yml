# Forward auth for Traefik 3.4 or later, as a file for its file provider. Replace the two addresses and the token.
# Traefik shows the gateway the body, so set "forwardsBody" on the service.
http:
  routers:
    agents:
      rule: PathPrefix(`/`)
      priority: 1
      middlewares: [limit-body, nostr-agent]
      service: api
    # limit-body also holds back the answer until it ends. Reads, and bodies of a stated length under 1 MB, go around it.
    agents-streaming:
      rule: PathPrefix(`/`) && (Method(`GET`) || Method(`HEAD`) || HeaderRegexp(`Content-Length`, `^[0-9]{1,6}$`))
      priority: 2
      middlewares: [nostr-agent]
      service: api

  middlewares:
    # It answers 413. Past maxBodySize, forwardAuth gives a 401 with no reason.
    limit-body:
      buffering: { maxRequestBodyBytes: 1048576 }
    nostr-agent:
      chain:
        middlewares: [add-token, ask-gateway, after-allow]
    add-token:
      headers:
        customRequestHeaders: { X-Service-Token: SERVICE_TOKEN }
    ask-gateway:
      forwardAuth:
        address: http://127.0.0.1:8787/v1/auth
        forwardBody: true
        maxBodySize: 1048576
        preserveRequestMethod: true
        trustForwardHeader: false
        authResponseHeadersRegex: ^X-Agent- # It also removes the agent's own.
    after-allow:
      headers:
        customRequestHeaders: { X-Service-Token: '', Authorization: '' }
        # An answer belongs to its caller, so no cache may keep it.
        customResponseHeaders:
          Cache-Control: private, no-store
          CDN-Cache-Control: ''
          Cloudflare-CDN-Cache-Control: ''
          Surrogate-Control: ''

  services:
    api:
      loadBalancer:
        servers: [{ url: 'http://127.0.0.1:3000' }]
