# All of this file is measured, and public. Write each value out: a variable or an `env_file`
# would let the host change it unmeasured. See docs/enclaves.md.
services:
  keeper:
    image: IMAGE@sha256:DIGEST
    restart: unless-stopped
    init: true
    stop_grace_period: 60s
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    ports: ["8600:8600"]
    configs:
      - { source: config, target: /etc/privacyguard.toml }
    volumes:
      - /var/run/dstack.sock:/var/run/dstack.sock
      - /dstack/user_config:/run/user_config:ro
      - state:/state
    # The host writes user_config, so only these names pass from it to the environment.
    entrypoint:
      - sh
      - -euc
      - |
        for name in AWS_ACCESS_KEY_ID AWS_SECRET_ACCESS_KEY PRIVACYGUARD_TARIFF \
            PRIVACYGUARD_PCCS PRIVACYGUARD_PCCS_CERTIFICATE PRIVACYGUARD_RPC; do
          value=$$(sed -n "s/^$$name=//p" /run/user_config)
          if [ -n "$$value" ]; then export "$$name=$$value"; fi
        done
        exec python -I -m privacyguard.trusted keeper --config /etc/privacyguard.toml

volumes:
  state:

configs:
  config:
    content: |
      platform = "dstack"
      state = "/state"
      store = "s3://bucket/privacyguard"
      rpc = "https://rpc.example"  # the origin alone: PRIVACYGUARD_RPC adds the path
      fee_percent = 2
      payee = "0x1111111111111111111111111111111111111111"

      # From the network.toml that `privacyguard deploy` wrote.
      [chain]
      chain_id = 424242
      market = "0x2222222222222222222222222222222222222222"
      start_block = 0

      # The CEE, from your trust file after `privacyguard trust add CEE_URL`.
      [[cees.accept]]
      platform = "tdx"
      roles = ["cee"]

      [cees.accept.measurements]
      mrtd = "MRTD"
      rtmr0 = "RTMR0"
      rtmr1 = "RTMR1"
      rtmr2 = "RTMR2"
      compose_hash = "COMPOSE_HASH"

      # A proxy in front ends TLS. Add its address, as the service sees it, to `proxies`.
      [listen]
      host = "0.0.0.0"
      port = 8600
      url = "https://keeper.example"
