# The image of ../Dockerfile, as a CEE for Confidential Space. From this folder:
#   docker build --build-arg IMAGE=NAME@sha256:DIGEST .
ARG IMAGE
FROM ${IMAGE}
COPY cee.toml /etc/privacyguard.toml
# Whoever asks the CEE for a token reads these values, so none is a secret.
LABEL "tee.launch_policy.allow_env_override"="PRIVACYGUARD_STORES,PRIVACYGUARD_URL,PRIVACYGUARD_CEE_TOKEN_HASH"
LABEL "tee.launch_policy.allow_cmd_override"="false"
# The log holds no data, and is the only way to learn why a start failed.
LABEL "tee.launch_policy.log_redirect"="always"
EXPOSE 8700
ENTRYPOINT ["python", "-I", "-m", "privacyguard.trusted", "cee", "--config", "/etc/privacyguard.toml"]
