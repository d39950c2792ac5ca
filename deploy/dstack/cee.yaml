# All of this file is measured, and public. Write each value out: a variable or an `env_file`
# would let the host change it unmeasured. See docs/enclaves.md.
services:
  cee:
    image: IMAGE@sha256:DIGEST
    restart: unless-stopped
    init: true
    stop_grace_period: 60s
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    ports: ["8700:8700"]
    configs:
      - { source: config, target: /etc/privacyguard.toml }
    volumes:
      - /var/run/dstack.sock:/var/run/dstack.sock
      - /dstack/user_config:/run/user_config:ro
    # The host writes user_config, so only these names pass from it to the environment.
    entrypoint:
      - sh
      - -euc
      - |
        for name in AWS_ACCESS_KEY_ID AWS_SECRET_ACCESS_KEY PRIVACYGUARD_CEE_TOKEN \
            PRIVACYGUARD_PCCS PRIVACYGUARD_PCCS_CERTIFICATE; do
          value=$$(sed -n "s/^$$name=//p" /run/user_config)
          if [ -n "$$value" ]; then export "$$name=$$value"; fi
        done
        exec python -I -m privacyguard.trusted cee --config /etc/privacyguard.toml

configs:
  config:
    content: |
      platform = "dstack"
      stores = ["s3://bucket/privacyguard"]

      # A proxy in front ends TLS. Add its address, as the service sees it, to `proxies`.
      [listen]
      host = "0.0.0.0"
      port = 8700
      url = "https://cee.example"
